import sys

import pandas as pd
import polars as pl
import pytest

import torchtfm as tfm
from building import run_python

EXTRAS = {"dateutil", "matplotlib", "narwhals", "pandas", "polars", "sklearn", "xarray"}


def test_extras_are_not_imported_until_used():
    script = f"""
import sys, numpy.random, torch, tqdm
def packages(): return {{name.split(".")[0] for name in sys.modules if name[0] != "_"}}
before, sockets = packages(), []
sys.addaudithook(lambda event, _: event.startswith("socket.") and sockets.append(event))
import torchtfm as tfm, torchtfm.pretrained
print(packages() - before - sys.stdlib_module_names, sockets)
x = tfm.simulate(40, (4,), 1).x
panel = tfm.Panel(values=x, times=tuple(range(40)), labels=(tuple("abcd"),), modes=("shop",))
print(tfm.summary(panel, tfm.hosvd(panel, 1)).n_times, tfm.forecast(panel, horizon=1).times)
print({EXTRAS} & set(sys.modules))
"""
    lines = run_python("-c", script).stdout.splitlines()
    assert lines == ["{'torchtfm'} []", "40 (40,)", "set()"]


def panel():
    return tfm.from_frame(pd.DataFrame({"t": [1, 2, 3], "v": [1, 5, 2]}), time="t", value="v")


def read(frame):
    return tfm.from_frame(frame, time="t", value="v")


@pytest.mark.parametrize(
    ("module", "use", "package", "extra"),
    [
        ("pandas", lambda p: p.to_frame(), "pandas", "frames"),
        ("xarray", lambda p: p.to_xarray(), "xarray", "xarray"),
        ("matplotlib.pyplot", tfm.plot.factors, "matplotlib", "plot"),
        ("sklearn.base", lambda _: __import__("torchtfm.sklearn"), "scikit-learn", "sklearn"),
        ("chronos", lambda _: tfm.pretrained.chronos("any"), "chronos-forecasting", "chronos"),
        ("narwhals.stable.v2", lambda _: read(pl.DataFrame({"t": [1]})), "narwhals", "frames"),
    ],
)
def test_a_missing_extra_gives_its_command(module, use, package, extra, monkeypatch):
    data = panel()
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "torchtfm.sklearn", raising=False)
    with pytest.raises(ImportError, match=rf'pip install {package}, or .* "torchtfm\[{extra}\]"'):
        use(data)
