"""Fills from a fitted model stay sane where least squares or the means of the cells seen do not."""

import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, estimate, hide, rms

pytestmark = pytest.mark.filterwarnings("ignore:time points")

ORDERS = [(12,), (6, 5), (4, 3, 3)]
every_fit = pytest.mark.parametrize(("method", "dims"), [(m, d) for m in METHODS for d in ORDERS])


def sensitivities(rng, dims, spread):
    return functools.reduce(
        np.multiply.outer, [rng.uniform(1 - spread, 1 + spread, d) for d in dims]
    )


@pytest.fixture
def filled(device):
    def filled(method, x, rank, **options):
        x = torch.from_numpy(x).to(device)
        return tfm.impute(x, estimate(method, x, rank, allow_missing=True, **options)).cpu().numpy()

    return filled


def growing_panel(dims):
    rng = np.random.default_rng(1)
    growth = np.linspace(0, 10, 150) + rng.standard_normal(150)
    common = 20 + np.multiply.outer(growth, sensitivities(rng, dims, 0.2))
    return common + 0.2 * rng.standard_normal(common.shape), common


def narrow_panel(dims):
    rng, design = np.random.default_rng(3), np.ones((1, 1))
    for size in dims:
        design = np.kron(design, np.c_[rng.uniform(0.5, 1.5, size), rng.standard_normal(size)])
    factors = rng.standard_normal((300, design.shape[1]))
    for t in range(1, 300):
        factors[t] = 0.5 * factors[t - 1] + np.sqrt(0.75) * factors[t]
    whole = (factors @ design.T).reshape(300, *dims) + 0.5 * rng.standard_normal((300, *dims))
    return whole, rng.random(whole.shape) < 0.5


@every_fit
def test_a_late_volatile_series_is_filled_within_its_range(method, dims, filled):
    rng, noise = np.random.default_rng(0), np.ones(dims)
    noise.flat[0] = 5
    whole = np.multiply.outer(3 * rng.standard_normal(200), sensitivities(rng, dims, 0.3))
    whole += noise * rng.standard_normal(whole.shape)
    x, truth = whole.copy(), whole.reshape(200, -1)[:, 0]
    x.reshape(200, -1)[:80, 0] = np.nan
    fill = filled(method, x, 2).reshape(200, -1)[:80, 0]
    assert np.abs(fill).max() < 1.5 * np.abs(truth[80:]).max()
    assert rms(fill - truth[:80]) < 1.5 * rms(truth[80:].mean() - truth[:80])


@every_fit
@pytest.mark.parametrize("late", ["series", "row"])
def test_a_late_start_is_filled_at_the_right_level(method, dims, late, filled):
    x, common = growing_panel(dims)
    gap = (slice(100), *[2] * (len(dims) if late == "series" else 1))
    x[gap] = np.nan
    assert rms(filled(method, x, 1)[gap] - common[gap]) < 0.75


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dims", [(5,), (3, 3), (3, 3, 2)])
def test_a_narrow_panel_is_filled_no_worse_than_by_means(method, dims, filled):
    whole, gaps = narrow_panel(dims)
    x = np.where(gaps, np.nan, whole)
    assert rms((filled(method, x, 2) - whole)[gaps]) < rms((np.nanmean(x, 0) - whole)[gaps])


def test_a_model_of_complete_data_fills_a_narrow_panel_too():
    whole, gaps = narrow_panel((5,))
    fill = tfm.impute(np.where(gaps, np.nan, whole), tfm.hooi(whole, 2)).numpy()
    assert rms((fill - whole)[gaps]) < 0.9 * rms((whole.mean(0) - whole)[gaps])


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("unit", [1, 1e-120])
def test_a_late_series_gets_the_mean_of_all_times(standardize, unit):
    whole, _ = growing_panel((12,))
    x = whole.copy()
    x[:100, 2] = np.nan
    mean = tfm.hooi(unit * x, 1, allow_missing=True, standardize=standardize).mean.numpy() / unit
    assert mean[2] == pytest.approx(whole[:, 2].mean(), abs=0.25)
    np.testing.assert_allclose(mean[3:], whole[:, 3:].mean(0), rtol=1e-10)
    assert not tfm.hooi(x, 1, allow_missing=True, center=False).mean.any()


@pytest.mark.parametrize("length", [1, 60])
def test_with_cells_to_spare_the_fill_is_the_common_component(length, draw):
    x = draw(60, (20, 18), noise_scale=0.05).x
    model, gappy = tfm.hooi(x, 2), hide(x[:length], 0.2)
    common = tfm.reconstruct(tfm.transform(gappy, model, allow_missing=True), model)
    assert (tfm.impute(gappy, model) - common)[gappy.isnan()].abs().mean() < 0.01


@pytest.mark.parametrize("share", [0.3, 0.8])
def test_many_factors_are_still_the_shortest_least_squares(share, draw):
    x = draw(12, (6, 5, 5), 4).x
    model, gappy = tfm.hosvd(x, 4), hide(x, share)
    design = functools.reduce(np.kron, [a.cpu().numpy() for a in model.loadings])
    factors = tfm.transform(gappy, model, allow_missing=True).flatten(1).cpu()
    for row, ours in zip((gappy - model.mean).flatten(1).cpu().numpy(), factors, strict=True):
        seen = ~np.isnan(row)
        np.testing.assert_allclose(ours, np.linalg.lstsq(design[seen], row[seen])[0], atol=1e-6)


def test_many_factors_fill_to_the_level_of_the_noise(draw):
    truth = draw(100, (9, 9, 9), 4)
    gappy = hide(truth.x, 0.2)
    model = tfm.hooi(gappy, 4, allow_missing=True)
    assert model.converged
    assert (tfm.impute(gappy, model) - truth.x)[gappy.isnan()].std() < 1.15 * truth.noise.std()


def test_gradients_reach_the_data_and_the_loadings(x):
    fitted = tfm.hooi(x, 2)
    loadings = tuple(a.clone().requires_grad_() for a in fitted.loadings)
    gappy = hide(x, 0.1).requires_grad_()
    filled = tfm.impute(gappy, tfm.FactorModel(loadings=loadings, mean=fitted.mean))
    assert_close(filled.detach(), tfm.impute(gappy.detach(), fitted))
    for gradient in torch.autograd.grad(filled[gappy.isnan()].sum(), [gappy, *loadings]):
        assert gradient.isfinite().all()
        assert gradient.any()
