"""Launches and waits on the stand-in GPU. With `-s`, this prints the table in docs/cuda.md."""

import re
from collections import Counter

import pytest
import torch

import torchtfm as tfm
from building import ROOT
from helpers import hide, seeded
from kernel_sweep import emulator_control
from torchtfm._bench.measuring import seasonal_sample
from torchtfm._impute.stopping import Stopper
from torchtfm._timeseries import har, tuning

PATHS = {"kernels": "native", "twins": "reference"}
EACH_PATH = pytest.mark.parametrize("path", PATHS)


@pytest.fixture
def count(cuda, library):
    """Runs a call on the device, after any auditions, and gives its result and its launches."""

    def count(call, x, path, auditions=True):
        launches = emulator_control(library, "launches")
        with cuda, tfm.use_backend(PATHS[path]):
            x = x.to(cuda.device)
            for _ in range(1 + auditions):
                cuda.reset()
                launches.value = 0
                result = call(x)
        return result, launches.value

    return count


def assert_documented(call, path, *figures):
    """Where a processor's rounding can change the steps taken, the page may be a fifth out."""
    print(f"\n| `{call}` | {path} | {' | '.join(map(str, figures))} |")
    page = (ROOT / "docs" / "cuda.md").read_text()
    row = re.search(rf"^\| `{call}` \| (?:{path}|either) \|(.*)\|$", page, re.MULTILINE)[1]
    documented = tuple(int(cell.replace(",", "")) for cell in row.split("|"))
    assert documented == pytest.approx(figures, rel=0 if call == "fit" else 0.2)


def counting(monkeypatch, owner, name, calls):
    original = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.update([name]) or original(*a, **k))


@EACH_PATH
def test_a_default_fit(cuda, count, path):
    x = tfm.simulate_setting("Ia", 60, (12, 10), generator=seeded()).x
    model, launches = count(lambda x: tfm.fit(x, generator=seeded()), x, path)
    assert model.converged
    assert_documented("fit", path, model.n_iter, cuda.waits.total(), launches, cuda.ops.total())


@EACH_PATH
@pytest.mark.parametrize("shape", [(20, 6, 5), (20, 5, 4, 3), (3, 20, 4, 3, 3, 2)])
def test_a_further_projection_is_one_further_wait(cuda, count, path, shape):
    x, waits = torch.randn(shape, dtype=torch.float64), []
    options = {"tol": 0, "batch_dims": int(len(shape) > 4)}
    start = tfm.hosvd(x, 1, batch_dims=options["batch_dims"])
    for steps in (5, 9):
        model, _ = count(
            lambda x, n=steps: tfm.iterative_projection(x, 1, start=start, max_iter=n, **options),
            x,
            path,
        )
        assert model.n_iter == steps
        waits.append(cuda.waits.total())
    assert waits[1] - waits[0] == 4


@EACH_PATH
def test_impute(cuda, count, path, monkeypatch):
    x, calls = hide(seasonal_sample(336, 12, 10), 0.2), Counter()
    counting(monkeypatch, Stopper, "record", calls)
    filled, launches = count(lambda x: tfm.impute(x, generator=seeded()), x, path, auditions=False)
    assert cuda.waits.total() <= calls["record"]
    assert_documented(
        "impute", path, calls["record"], cuda.waits.total(), launches, cuda.ops.total()
    )
    # The steps that a GPU makes before the host looks change nothing.
    with tfm.use_backend("reference"):  # The CPU's own products round in another way.
        assert torch.equal(filled, tfm.impute(x, generator=seeded()))


@EACH_PATH
def test_fit_dynamics(cuda, count, path, monkeypatch):
    calls = Counter()
    counting(monkeypatch, har, "is_stable", calls)
    counting(monkeypatch, har, "pooled_slopes", calls)
    _, launches = count(tfm.fit_dynamics, seasonal_sample(336, 12, 10), path, auditions=False)
    iterations = calls["is_stable"] + tuning.POOLING_ROUNDS * calls["pooled_slopes"]
    assert (cuda.waits["pooled_slopes"], cuda.waits["HARSpec._stabilized"]) == (
        0,
        calls["is_stable"],
    )
    assert cuda.waits.total() <= iterations
    assert cuda.downloaded < 1000  # Of 40,320 cells.
    assert_documented(
        "fit_dynamics", path, iterations, cuda.waits.total(), launches, cuda.ops.total()
    )


def test_forecasts_and_their_bands_wait_no_more_for_a_longer_horizon(cuda, count):
    x, waits = seasonal_sample(96, 4, 3), []
    with cuda:
        model = tfm.fit_dynamics(x, 24).to(cuda.device)

    def bands(x, horizon):
        ahead = tfm.predict(x, model, horizon)
        return ahead.interval(), ahead.sample(3)

    for horizon in (2, 40):
        count(lambda x, horizon=horizon: bands(x, horizon), x, "twins", auditions=False)
        waits.append(cuda.waits.total())
        assert cuda.downloaded < 20
    assert waits[0] == waits[1]
