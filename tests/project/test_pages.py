"""The README and the manual: each snippet gives what its page shows, and each link leads on."""

import ast
import inspect
import re
from types import SimpleNamespace

import pytest
import torch

import torchtfm as tfm
from pages import PAGES, ROOT, SNIPPET, is_alike, reading

DOCS = ROOT / "docs"


def name_of(page):
    return page.relative_to(DOCS if DOCS in page.parents else ROOT).with_suffix("").as_posix()


def is_around(low, high, truth):
    return bool(((low < truth) & (truth < high)).float().mean() > 0.8)


# `make pages` would rewrite a wrong output too. So these hold whatever a page's snippets print.
TRUTHS = {
    "README": lambda v: v.model.rank == (2, 3) and 0.85 < v.is_within.double().mean() < 0.95,
    "tutorials/factor-model": lambda v: (
        v.model.rank == (1, 2)
        and v.rotated.loadings[1][-4:, 0].min() > 0.3 > v.rotated.loadings[1][:8, 0].abs().max()
        and v.rotated.loadings[1][3:7, 1].min() > 0.3
    ),
    "tutorials/sales": lambda v: (
        (v.model.effects["price"] < 0).all()
        and v.scores.rmse["torchtfm"] < 0.85 * v.unpriced.rmse["torchtfm"]
        and (v.total["actual"] < v.total["q0.1"]).tolist()[1:] == [True, True, False]
        and v.by_size["packs"].sum() == pytest.approx(v.total["packs"].sum())
    ),
    "tutorials/nowcast": lambda v: (
        v.story.after == pytest.approx(v.guesses.loc[v.quarter, "rank 3"])
        and (v.guesses["rank 3"] - v.actual).std() < 0.85 * v.actual.std()
    ),
    "tutorials/training-loop": lambda v: min(v.errors, key=v.errors.get) == "factors",
    "guides/factors": lambda v: (
        v.model.rank == v.truth.rank
        and (v.denoised - v.x).var() < v.x.var()
        and (v.low < v.high).all()
        and tfm.subspace_distance(v.profiles.loadings[0], v.parts[1]) < 0.1
    ),
    "guides/forecasts": lambda v: (
        ((v.ahead.mean((1, 2)) - v.x[-24:].mean((1, 2))).abs().mean() < 1)
        and is_around(v.low, v.high, v.ahead)
        and v.scores.sql["torchtfm"] < v.scores.sql["usual"]
        and len(v.table) == 48 * 48
    ),
    "guides/hard-data": lambda v: (
        (v.scores.values > 5).nonzero().tolist() == [[70, 0, 0], [96, 1, 1]]
        and (v.ahead.mean.values[:, 1, 2] == 0).all()
        and v.ahead.mean.values.max() < 100
    ),
    "guides/covariates": lambda v: (
        (v.model.effects["price"] / (-800 * (v.table["price"] ** -3).mean()) > 0.7).all()
        and (v.ahead.mean.values == 0).sum() == 2 * 3 * 2
        and v.scenario.mean.values.sum() > 1.2 * v.ahead.mean.values.sum()
    ),
    "guides/gaps": lambda v: (
        torch.equal(v.filled[~v.x.isnan()], v.x[~v.x.isnan()])
        and is_around(*(part[v.x.isnan()] for part in (v.low, v.high, v.filled)))
    ),
    "guides/labels": lambda v: (
        v.ahead.index.day.tolist() == [17, 18, 19] and v.panel.values[2].isnan().all()
    ),
    "guides/nowcasts": lambda v: (
        (v.now.values[-1, :, 1] - v.x[-3:, :, -1].mean(0)).std() < 0.6
        and (v.low.values < v.high.values)[-1].sum() == 4
        and v.story.after == pytest.approx(float(v.now.values[-1, 0, 1]))
        and v.slump.mean.values[:3, 0, 2].tolist() == [-3] * 3
    ),
    "guides/pipelines": lambda v: (
        torch.corrcoef(torch.stack([v.features[300:-1, 0], v.y[301:]]))[0, 1] > 0.3
        and torch.allclose(v.each, v.factors)
        and v.windows.grad.any()
    ),
    "guides/responses": lambda v: (
        v.model.lags == 1
        and v.low[1, 2, 0] > 0
        and v.spread.labels[v.spread.net.argmax()] == "US"
        and torch.allclose(v.story.base + v.story.parts.sum(-1), v.values, atol=1e-5)
    ),
    "guides/structure": lambda v: (
        (v.breaks.times, v.breaks.modes) == ((90,), ((1,),))
        and list(v.breaks.volatility) == [pytest.approx(170, abs=5)]
        and v.mixed.p_value < 0.05 < v.test.p_value
        and ((v.low > 0) | (v.high < 0)).double().mean() > 0.6
    ),
    "guides/scale": lambda v: v.factors.shape == (2000, 2, 2),
}


@pytest.mark.parametrize("page", [p for p in PAGES if "```python" in p.read_text()], ids=name_of)
def test_snippets_give_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(1)  # A page that draws must set its own seed.
    text = page.read_text()
    with reading() as run:
        for snippet in SNIPPET.finditer(text):
            code, printed = snippet["code"], run(snippet["code"])
            assert is_alike(printed, snippet["shown"] or ""), f"{code}\nprinted\n{printed}"
            pictures = re.findall(r'savefig\("(.+?)"', code)
            assert printed or pictures, f"nothing checks\n{code}"
            for picture in pictures:
                assert f"pictures/{picture})" in text
                assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")
            for name, shape in re.findall(r"^(\w+) = .*  # (\([\d, ]+\))$", code, re.MULTILINE):
                assert run.names[name].shape == ast.literal_eval(shape)
    assert TRUTHS[name_of(page)](SimpleNamespace(**run.names))


@pytest.mark.parametrize("wrong", ["rank (2, 3), 0.72", "rank (2, 2), 0.76", "ranks (2, 2), 0.72"])
def test_a_wrong_output_is_told_from_rounding(wrong):
    assert is_alike("rank  (2, 2), 0.73", "rank (2, 2), 0.72")
    assert not is_alike(wrong, "rank (2, 2), 0.72")


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def test_no_link_is_broken():
    """As plain Markdown. Sphinx checks them again on the site."""
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose_of(page)):
            target = page.parent / path if path else page
            headings = re.findall(r"^#+ (.*)", prose_of(target), re.MULTILINE) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            if not target.exists() or (anchor and anchor not in anchors):
                broken.append((name_of(page), path, anchor))
    assert broken == []


def test_the_code_names_only_pages_that_exist():
    sources = [path for part in ("torchtfm", "benchmarks") for path in (ROOT / part).rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"docs/\S+\.md", path.read_text())}
    assert len(named) > 4
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_commands_shown_exist():
    text = " ".join(page.read_text() for page in PAGES)
    targets = set(re.findall(r"(?:`|^)make (\w+)", text, re.MULTILINE))
    assert targets <= set(re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE))
    modules = set(re.findall(r"-m benchmarks\.(\w+)", text))
    assert len(modules) > 10
    assert modules <= {path.stem for path in (ROOT / "benchmarks").iterdir()}


def test_the_reference_lists_each_public_name_once():
    """Its first columns are what the site's pages of docstrings are made from."""
    column = re.findall(r"^\| (.*?) \|", (DOCS / "reference/index.md").read_text(), re.MULTILINE)
    names = [name for name in tfm.__all__ if not inspect.ismodule(getattr(tfm, name))]
    for module in ("ops", "plot", "pretrained", "sklearn"):
        names += [f"{module}.{name}" for name in getattr(tfm, module).__all__]
    assert sorted(re.findall(r"`([\w.]+)`", " ".join(column))) == sorted(names)


def test_the_calls_offered_to_users_of_r_are_real():
    rows = [line.split("|") for line in (DOCS / "guides/from-r.md").read_text().splitlines()]
    cells = " ".join(row[2] for row in rows if len(row) > 3)
    calls = [ast.parse(text).body[0].value for text in re.findall(r"`(\w+\([^`]*\))`", cells)]
    assert len(calls) > 10
    for call in calls:
        signature = inspect.signature(getattr(tfm, call.func.id))
        named = {keyword.arg for keyword in call.keywords}
        assert named <= set(signature.parameters), ast.unparse(call)
        signature.bind(*call.args, **dict.fromkeys(named))
