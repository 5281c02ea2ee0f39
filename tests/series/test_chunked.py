import h5py
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import (
    METHODS,
    RULES,
    choose,
    distance,
    estimate,
    hide,
    persistent,
    seeded,
    tiles_of_size,
    wave,
)
from torchtfm._forecast import recent

STREAMING = [method for method in METHODS if method != "truncated"]


class Watched:
    """An array that records the length of each read."""

    def __init__(self, array):
        self.array, self.shape, self.dtype, self.reads = array, array.shape, array.dtype, []

    def __getitem__(self, times):
        self.reads.append(len(self.array[times]))
        return self.array[times]


def in_blocks(x, length):
    return tfm.Chunked(x, memory=4 * length * x[0].numel() * x.element_size())


@pytest.mark.parametrize("method", STREAMING)
@pytest.mark.parametrize(("shape", "offset"), [((211, 6, 5), 0), ((251, 4, 3, 3), 1e6)])
def test_loadings_equal_those_in_memory(method, shape, offset, draw):
    x = draw(shape[0], shape[1:]).x + offset
    options = {"lags": 2} if "pup" in method else {}
    chunked = in_blocks(x, 170 if "topup" in method else 17)
    for standardize in (False, True):
        ours, wanted = (
            estimate(method, s, standardize=standardize, **options) for s in (chunked, x)
        )
        assert distance(ours, wanted) < 1e-8
        assert_close(ours.mean, wanted.mean)


@pytest.mark.parametrize("method", ["itipup", "whitened"])
def test_blocks_shorter_than_the_lag(method, x):
    options = {"lags": 4} if method == "itipup" else {}
    ours, wanted = (estimate(method, series, **options) for series in (in_blocks(x, 1), x))
    assert distance(ours, wanted) < 1e-8


@pytest.mark.parametrize("rule", RULES)
def test_ranks_equal_those_in_memory(rule, x):
    ours, wanted = choose(rule, in_blocks(x + 1e6, 7)), choose(rule, x)
    assert (ours.rank, ours.path) == (wanted.rank, wanted.path)
    assert_close(ours.spectra, wanted.spectra, rtol=1e-6, atol=1e-7)


def test_gaps_and_the_uses_of_a_model(x):
    x = hide(x, 0.1)
    chunked, gaps = in_blocks(x, 13), {"allow_missing": True}
    model = tfm.fit(chunked, generator=seeded(), **gaps)
    assert distance(model, tfm.fit(x, generator=seeded(), **gaps)) < 1e-8
    for use in (tfm.transform, tfm.explained_variance):
        assert_close(use(chunked, model, **gaps), use(x, model, **gaps))
    assert_close(tfm.impute(chunked, model), tfm.impute(x, model))
    assert_close(tfm.forecast(chunked, model, 2, **gaps), tfm.forecast(x, model, 2, **gaps))


def test_memmap_and_hdf5(x, device, tmp_path):
    array = x.cpu().numpy().astype(">f4")
    np.save(tmp_path / "x.npy", array)
    wanted = tfm.hooi(x.float(), 2)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for stored in (
            np.load(tmp_path / "x.npy", mmap_mode="r"),
            file.create_dataset("x", data=array),
        ):
            chunked = tfm.Chunked(stored, memory=1 << 14, device=device)
            assert distance(tfm.hooi(chunked, 2), wanted) < 1e-4
            assert_close(tfm.transform(chunked, wanted), tfm.transform(x.float(), wanted))


@pytest.mark.parametrize(
    ("method", "passes"),
    [
        *((method, lambda _: 2) for method in ("full_sum", "hosvd", "tipup", "pairwise")),
        ("pre_averaging", lambda _: 2),
        ("iterative_projection", lambda steps: 2 + steps),
        ("hooi", lambda sweeps: 2 + 2 * sweeps),
        ("huber", lambda sweeps: 2 + 4 * sweeps),
    ],
)
def test_the_documented_passes_within_the_budget(method, passes):
    array = Watched(tfm.simulate(1500, (30, 25), noise="independent").x.numpy())
    model = estimate(method, tfm.Chunked(array, memory=16 << 20))
    # Lagged methods read a block's last rows again with the next one.
    assert 0 <= sum(array.reads) - 1500 * passes(model.n_iter) <= 2
    assert (max(array.reads) - 1) * array.array[0].nbytes <= 4 << 20


@pytest.mark.parametrize(
    ("method", "message"), [("truncated", "exact median"), ("topup", "over the budget")]
)
def test_what_cannot_stream_says_so_before_reading(method, message):
    array = Watched(np.zeros((10, 200, 200)))
    with pytest.raises(ValueError, match=message):
        tfm.fit(tfm.Chunked(array), method=method)
    assert not array.reads


@pytest.mark.parametrize("share", [0, 0.2])
def test_regress_out_gives_a_chunked_series(x, share):
    x, covariates = hide(x + 1e6, share), torch.randn(len(x), 2).to(x)
    wanted = tfm.regress_out(x, covariates, allow_missing=True)
    array = Watched(x.cpu().numpy())
    chunked = tfm.Chunked(array, memory=4 * 7 * x[0].nbytes, device=x.device)
    residuals = tfm.regress_out(chunked, covariates, allow_missing=True)
    model = tfm.hooi(residuals, 2, allow_missing=True)
    assert max(array.reads) == 7
    assert distance(model, tfm.hooi(wanted, 2, allow_missing=True)) < 1e-7
    assert_close(residuals[:], wanted, equal_nan=True)
    assert_close(residuals[-9:-2], wanted[-9:-2], equal_nan=True)
    with pytest.raises(TypeError, match="stretch of time"):
        residuals[3]


def seasonal(length):
    holidays = (torch.rand(length + 5, generator=seeded()) < 0.2).double()
    x = persistent(length, 4, 3, slope=0.6) + 2 * wave(length, 7, 4, 3)
    return hide(x + 3 * holidays[:length, None, None], 0.05), holidays


def test_dynamics_of_a_series_that_the_budget_holds():
    x, holidays = seasonal(150)
    wanted = tfm.predict(x, horizon=5, covariates=holidays)
    ours = tfm.predict(in_blocks(x, 11), horizon=5, covariates=holidays)
    assert_close((ours.mean, *ours.interval(0.9)), (wanted.mean, *wanted.interval(0.9)))


def test_dynamics_of_a_larger_series_come_from_all_of_it_in_tiles(monkeypatch):
    monkeypatch.setattr(recent, "_LEAST_NUMBERS", 0)
    x, holidays = seasonal(600)
    memory = 600 * 4 * 320  # Four series, at the documented bytes for each number.
    with tiles_of_size(4):
        wanted = tfm.forecast(x, None, 5, covariates=holidays, nonlinear=False)
    # One array slices along time alone, and the other along every axis.
    for array in (Watched(x.numpy()), x.numpy()):
        chunked = tfm.Chunked(array, memory=memory)
        model = tfm.fit_dynamics(chunked, covariates=holidays, nonlinear=False)
        assert_close(tfm.forecast(x, model, 5, covariates=holidays), wanted)
    assert_close(tfm.forecast(chunked, model, 5, covariates=holidays), wanted)
    x[590, 1, 2] = torch.inf
    with pytest.raises(ValueError, match=r"inf at \(590, 1, 2\)"):
        tfm.fit_dynamics(chunked)


def test_errors(x):
    model = tfm.hosvd(x, 1)
    with pytest.raises(ValueError, match="memory must be at least 2016 bytes"):
        tfm.fit(tfm.Chunked(x, memory=100))
    with pytest.raises(TypeError, match="mmap_mode"):
        tfm.Chunked("x.npy")
    with pytest.raises(ValueError, match="do not suit"):
        tfm.transform(tfm.Chunked(x.mT), model)
    x[41, 2, 3] = torch.nan
    for use in (tfm.fit, lambda series: tfm.transform(series, model)):
        with pytest.raises(ValueError, match=r"NaN at \(41, 2, 3\)"):
            use(in_blocks(x, 7))


def test_progress_bar(x, capsys):
    tfm.hosvd(in_blocks(x, 7), 1, progress=True)
    assert "hosvd: 2.0 passes" in capsys.readouterr().err
