"""Launches and waits on the stand-in GPU. With `-s`, it prints docs/benchmarks/gpus.md's table."""

import re

import pytest
import torch

import torchtfm as tfm
from building import ROOT
from helpers import hide, rms, seeded
from kernel_sweep import emulator_control
from torchtfm._bench.measuring import seasonal_sample

PATHS = {"kernels": "native", "twins": "reference"}
LEAST_OPERATIONS_PER_WAIT = 100
EACH_PATH = pytest.mark.parametrize("path", PATHS)


@pytest.fixture
def count(cuda, library):
    """Runs a call on the device, after any autotuning, and gives its result and its launches."""

    def count(call, x, path, warm=True):
        launches = emulator_control(library, "launches")
        with cuda, tfm.use_backend(PATHS[path]):
            x = x.to(cuda.device)
            for _ in range(1 + warm):
                cuda.reset()
                launches.value = 0
                result = call(x)
        return result, launches.value

    return count


def assert_documented(call, path, waits, launches, operations):
    """The page may be a fifth out, as the counts vary with the processor and with PyTorch."""
    print(f"\n| `{call}` | {path} | {waits} | {launches} | {operations} |")
    page = (ROOT / "docs" / "benchmarks" / "gpus.md").read_text()
    row = re.search(rf"^\| `{call}` \| (?:{path}|either) \|(.*)\|$", page, re.MULTILINE)[1]
    documented = tuple(int(cell.replace(",", "")) for cell in row.split("|"))
    assert documented == pytest.approx((waits, launches, operations), rel=0.2)


@EACH_PATH
def test_a_default_fit(cuda, count, path):
    x = tfm.simulate_setting("Ia", 60, (12, 10), generator=seeded()).x
    model, launches = count(lambda x: tfm.fit(x, generator=seeded()), x, path)
    assert model.converged
    assert_documented("fit", path, cuda.waits.total(), launches, cuda.ops.total())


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
    x = hide(truth := seasonal_sample(336, 12, 10), 0.2)
    filled, launches = count(
        lambda x: tfm.impute(x, generator=seeded()), x, path, path == "kernels"
    )
    assert cuda.ops.total() > LEAST_OPERATIONS_PER_WAIT * cuda.waits.total()
    assert_documented("impute", path, cuda.waits.total(), launches, cuda.ops.total())
    # Within a dispatch mode, as the stand-in is, PyTorch finds eigenvalues with their vectors.
    monkeypatch.setattr(torch.linalg, "eigvalsh", lambda matrices: torch.linalg.eigh(matrices)[0])
    # The steps that a GPU makes before the host looks change nothing.
    with tfm.use_backend("reference"):  # The CPU's own products round in another way.
        wanted = tfm.impute(x, generator=seeded())
    if path == "twins":
        assert torch.equal(filled, wanted)
    else:  # So do the kernels, which changes the draws.
        assert "all" not in tfm.backend_info()["gpus"]["cuda:1"]
        assert rms(filled - wanted) < 0.2 * rms(wanted - truth)


@EACH_PATH
def test_fit_dynamics(cuda, count, path):
    _, launches = count(tfm.fit_dynamics, seasonal_sample(336, 12, 10), path, path == "kernels")
    assert cuda.ops.total() > LEAST_OPERATIONS_PER_WAIT * cuda.waits.total()
    assert cuda.downloaded < 1000  # Of 40,320 cells.
    assert_documented("fit_dynamics", path, cuda.waits.total(), launches, cuda.ops.total())


def test_a_further_sweep_of_a_state_space_is_one_further_wait(cuda, count):
    x, waits = hide(tfm.simulate(60, (5, 4), 1, noise="independent").x, 0.1), []
    for sweeps in (2, 5):
        options = {"loadings": "kronecker", "max_iter": sweeps, "tol": 0}
        count(lambda x, own=options: tfm.state_space(x, 1, **own), x, "twins", warm=False)
        waits.append(cuda.waits.total())
    assert waits[1] - waits[0] == 3


def test_forecasts_and_their_bands_wait_no_more_for_a_longer_horizon(cuda, count):
    x, waits = seasonal_sample(96, 4, 3), []
    with cuda:
        model = tfm.fit_dynamics(x, 24).to(cuda.device)

    def bands(x, horizon):
        ahead = tfm.predict(x, model, horizon)
        return ahead.interval(), ahead.sample(3)

    for horizon in (2, 40):
        count(lambda x, horizon=horizon: bands(x, horizon), x, "twins", warm=False)
        waits.append(cuda.waits.total())
        assert cuda.downloaded < 20
    assert waits[0] == waits[1]
