"""The examples, the docs' snippets and the study's command, run as a user runs them."""

import ast
import inspect
import re
import runpy
import socket
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchtfm as tfm
from building import ROOT, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_demo(run):
    assert "ranks     (2, 2); the truth is (2, 2)" in run("demo")


def test_fama_french(run, tmp_path):
    x = tfm.simulate(200, (10, 10), noise_scale=0.1).x
    np.savez(tmp_path / "data.npz", value=x, equal=x)
    output = run("fama_french", "data.npz")
    assert "iTIP-ER, 1 lags: (2, 2)" in output
    assert len(re.findall(r"^HOOI +\d( +-?\d+){10}$", output, re.MULTILINE)) == 4


def test_french_loadings(run, tmp_path):
    assert "shape=(480, 10, 10)" in run("french_loadings")
    assert (tmp_path / "loadings.png").read_bytes().startswith(b"\x89PNG")


def test_nowcast(run, tmp_path):
    output = run("nowcast")
    bands = re.findall(r"^[A-Z]\w+ +(\S+) +(\S+) +(\S+) +(\S+)$", output, re.MULTILINE)
    assert [float(low) < float(later) < float(high) for low, _, high, later in bands] == [True] * 5
    after = re.search(r"Germany, gdp at 2024-12 moved from \S+ to (\S+),", output)[1]
    assert float(after) == pytest.approx(float(bands[2][1]), abs=0.006)
    assert (tmp_path / "news.png").read_bytes().startswith(b"\x89PNG")


def errors_in(output):
    lines = re.findall(r"^(\S.*?)  +(?:RMSE|scaled quantile loss) (\S+)$", output, re.MULTILINE)
    return {name: float(error) for name, error in lines}


def test_our_forecast_helps_the_neural_forecaster(run):
    errors = errors_in(run("neural_forecaster", "--epochs=3", "--length=72"))
    assert errors["both"] < errors["torchtfm alone"] < 0.99 * errors["network alone"]


def test_the_targeted_feature_helps_the_ridge(run):
    errors = errors_in(run("targeted_features"))
    assert errors["+ targeted feature"] < 0.9 * errors["own past"]


def test_chronos_as_a_member(run):
    errors = errors_in(run("chronos_member", "--windows=1"))
    assert errors["both"] < max(errors["Chronos alone"], errors["torchtfm alone"])


def under_torchrun(example, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return run_python(
        *("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"),
        *(f"--master-port={port}", ROOT / "examples" / example, *arguments),
        env={"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
    )


def test_sharded_under_torchrun():
    done = under_torchrun("sharded.py")
    assert done.stdout.count("rank (2, 2)") == 2, done.stderr


def test_a_sharded_forecast_under_torchrun():
    done = under_torchrun("sharded_forecast.py", "--items=3")
    assert done.stdout.count("3 of 6 items, seasons (7,), error 0.") == 2, done.stderr


def is_around(low, high, truth):
    return bool(((low < truth) & (truth < high)).float().mean() > 0.8)


# For each page, what its snippets must leave behind.
RESULTS = {
    "README.md": lambda v: (
        v.model.rank == (2, 2)
        and not v.filled.values.isnan().any()
        and v.low.times[0].isoformat()[:10] == "2026-01-31"
        and is_around(v.low.values, v.high.values, v.ahead.mean.values)
    ),
    "api.md": lambda v: (
        (v.denoised - v.x).var() < v.x.var()
        and v.models.batch_shape == (4,)
        and v.covariances.shape == (8, 30, 30)
    ),
    "forecasts.md": lambda v: (
        ((v.ahead.mean((1, 2)) - v.x[-24:].mean((1, 2))).abs().mean() < 1)
        and is_around(v.low, v.high, v.ahead)
        and v.scores.sql["torchtfm"] < v.scores.sql["usual"]
        and len(v.table) == 48 * 48
    ),
    "hard-data.md": lambda v: (
        list(v.plan) == ["week", "region", "units", "q0.1", "q0.9"]
        and len(v.plan) == 2 * 8
        and (v.scores.values > 5).nonzero().tolist() == [[70, 0, 0], [96, 1, 1]]
        and (v.ahead.mean.values[:, 1, 2] == 0).all()
        and v.ahead.mean.values.max() < 100
    ),
    "covariates.md": lambda v: (
        (v.model.effects["price"] / (-800 * (v.table["price"] ** -3).mean()) > 0.7).all()
        and (v.ahead.mean.values == 0).sum() == 2 * 3 * 2
        and v.scenario.mean.values.sum() > 1.2 * v.ahead.mean.values.sum()
    ),
    "further.md": lambda v: (
        (v.by_row.abs().argmax(1) == torch.arange(6).roll(1)).all()
        and tfm.subspace_distance(v.model.loadings[0], v.parts[1]) < 0.1
    ),
    "gaps.md": lambda v: (
        torch.equal(v.filled[~v.x.isnan()], v.x[~v.x.isnan()])
        and is_around(*(part[v.x.isnan()] for part in (v.low, v.high, v.filled)))
    ),
    "labels.md": lambda v: (
        v.ahead.index.day.tolist() == [17, 18, 19]
        and v.panel.values[2].isnan().all()
        and v.search.predict(v.wide).shape == (120,)
    ),
    "noise.md": lambda v: v.model.rank == v.truth.rank,
    "nowcasts.md": lambda v: (
        (v.now.values[-1, :, 1] - v.x[-3:, :, -1].mean(0)).std() < 0.6
        and (v.low.values < v.high.values)[-1].sum() == 4
        and v.story.after == pytest.approx(float(v.now.values[-1, 0, 1]))
        and v.slump.mean.values[:3, 0, 2].tolist() == [-3] * 3
    ),
    "pipelines.md": lambda v: (
        torch.corrcoef(torch.stack([v.features[300:-1, 0], v.y[301:]]))[0, 1] > 0.3
        and torch.allclose(v.each, v.factors)
        and v.windows.grad.any()
        and list(v.ahead.weights) == ["torchtfm", "chronos"]
    ),
    "responses.md": lambda v: (
        v.model.lags == 1
        and v.low[1, 2, 0] > 0
        and v.spread.labels[v.spread.net.argmax()] == "US"
        and torch.allclose(v.story.base + v.story.parts.sum(-1), v.values, atol=1e-5)
    ),
    "structure.md": lambda v: (
        (v.breaks.times, v.breaks.modes) == ((90,), ((1,),))
        and list(v.breaks.volatility) == [pytest.approx(170, abs=5)]
        and v.mixed.p_value < 0.05 < v.test.p_value
        and ((v.low > 0) | (v.high < 0)).double().mean() > 0.6
    ),
    "scale.md": lambda v: v.factors.shape == (2000, 2, 2),
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_doc_snippets_give_what_they_say(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(snippet, names)
        for name, shape in re.findall(r"^(\w+) = .*  # (\([\d, ]+\))$", snippet, re.MULTILINE):
            assert names[name].shape == ast.literal_eval(shape)
    assert RESULTS[page.name](SimpleNamespace(**names))


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*tfm.__all__, *tfm.ops.__all__, *tfm.plot.__all__]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(.]", text)] == []


def test_the_study_keeps_finished_cells(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--runs=1", "--jobs=1", f"--out={tmp_path}"])
    runpy.run_module("benchmarks.study", run_name="__main__")
    assert "| 100 x 40 x 40 | IIIb |" in capsys.readouterr().out
    assert (tmp_path / "errors-100x40x40.png").exists()
    lost, *kept = sorted(tmp_path.glob("*/*.json"))
    lost.unlink()
    times = [path.stat().st_mtime_ns for path in kept]
    runpy.run_module("benchmarks.study", run_name="__main__")
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == times


def test_the_calls_offered_to_users_of_r_are_real():
    rows = [line.split("|") for line in (ROOT / "docs" / "from-r.md").read_text().splitlines()]
    cells = " ".join(row[2] for row in rows if len(row) > 3)
    calls = [ast.parse(text).body[0].value for text in re.findall(r"`(\w+\([^`]*\))`", cells)]
    assert len(calls) > 10
    for call in calls:
        signature = inspect.signature(getattr(tfm, call.func.id))
        named = {keyword.arg for keyword in call.keywords}
        assert named <= set(signature.parameters), ast.unparse(call)
        signature.bind(*call.args, **dict.fromkeys(named))
