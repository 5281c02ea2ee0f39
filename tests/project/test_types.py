"""What editors and type checkers make of a user's code."""

import ast
import inspect
import re

import jedi
import pytest

import torchtfm as tfm
from building import ROOT, run_python
from stubs import PATH, stubs

FUNCTIONS = [name for name in tfm.__all__ if inspect.isfunction(getattr(tfm, name))]
# A line that ends in a comment must have that type, or must be refused.
USER = """
import torch, torchtfm as tfm, xarray
x: torch.Tensor; panel: tfm.Panel; array: xarray.DataArray; chunked: tfm.Chunked
model = tfm.fit(x, 2, standardize=True)
tfm.fit(x, standardise=True)  # refused
tfm.hooi(x, 2, standardise=True)  # refused
tfm.hooi(x, 2, center="no")  # refused
tfm.ratio_rank(x, batch_dims=1)  # refused
tfm.hooi(x)  # refused
tfm.hoi(x, 2)  # refused
tfm.transform([1.0], model)  # refused
tfm.backtest(chunked)  # refused
reveal_type(tfm.hooi(array, 2, seasons="auto"))  # FactorModel
reveal_type(tfm.transform(x.numpy(), model))  # Tensor
reveal_type(tfm.transform(panel, model))  # Panel
reveal_type(tfm.impute(array))  # DataArray
reveal_type(tfm.regress_out(chunked, x))  # Chunked
reveal_type(tfm.sample_gaps(panel, 2))  # tuple[Panel, ...]
reveal_type(tfm.predict(x, model, 2).interval())  # tuple[Tensor, Tensor]
reveal_type(tfm.predict(panel, horizon=2).quantile(0.5))  # Panel
reveal_type(tfm.predict(panel, horizon=2).sample(9))  # tuple[Panel, ...]
reveal_type(tfm.predict(array, horizon=2, covariates=array).sample(9))  # DataArray
"""


def test_the_stubs_are_up_to_date():
    assert ast.dump(ast.parse(PATH.read_text())) == ast.dump(ast.parse(stubs())), "run make stubs"


def test_editors_show_every_argument_and_the_docstring(tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    source = "import torchtfm as tfm\n" + "".join(f"tfm.{name}()\n" for name in FUNCTIONS)
    script = jedi.Script(source, project=jedi.Project(ROOT))
    for line, name in enumerate(FUNCTIONS, 2):
        shown, function = script.get_signatures(line, len(name) + 5)[0], getattr(tfm, name)
        assert [one.name for one in shown.params] == list(inspect.signature(function).parameters)
        assert shown.docstring(raw=True) == inspect.getdoc(function)


def test_mypy_refuses_wrong_calls_and_knows_each_result(tmp_path):
    (tmp_path / "user.py").write_text(USER)
    # From the project's folder, so that it shares the cache of `make lint`.
    done = run_python("-m", "mypy", tmp_path / "user.py", cwd=ROOT)
    found = {}
    for line, kind, text in re.findall(r"user.py:(\d+): (error|note): (.*)", done.stdout):
        if revealed := re.fullmatch(r'Revealed type is "(.*)"', text):
            found[int(line)] = re.sub(r"(\w+\.)+(?=\w)", "", revealed[1])
        elif kind == "error":
            found[int(line)] = "refused"
    lines = enumerate(USER.splitlines(), 1)
    assert found == {n: line.split("  # ")[1] for n, line in lines if "  # " in line}, done.stdout


@pytest.mark.parametrize(("name", "default"), [("hooi", False), ("pairwise", True)])
def test_a_signature_spells_out_the_shared_options(name, default):
    parameters = inspect.signature(getattr(tfm, name)).parameters
    assert {"center", "seasons", "batch_dims", "progress"} <= set(parameters)
    assert parameters["allow_missing"].default is default
