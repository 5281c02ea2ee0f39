"""`forecast` with a `FactorModel`."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, persistent, rms, seeded


@pytest.mark.parametrize(("lags", "ridge"), [(2, 0), (np.array([1, 7]), 0.1), (20, 5.0)])
def test_forecast_is_a_ridge_var_run_forward(lags, ridge, x):
    model = tfm.hooi(x, 2)
    chosen = range(1, lags + 1) if isinstance(lags, int) else lags
    path = list(tfm.transform(x, model).flatten(1).cpu().numpy())

    def regressors(t):
        return np.concatenate([path[t - lag] for lag in chosen])

    design = np.array([regressors(t) for t in range(max(chosen), 60)])
    # A ridge on whitened factors is a penalty by their covariance.
    covariance = np.kron(np.eye(len(chosen)), np.cov(np.transpose(path), bias=True))
    penalty = ridge * len(design) * np.pad(covariance, (1, 0))
    design = np.column_stack([np.ones(len(design)), design])
    slopes = np.linalg.solve(design.T @ design + penalty, design.T @ path[max(chosen) :])
    for t in range(60, 63):
        path.append(np.append(1, regressors(t)) @ slopes)
    wanted = tfm.reconstruct(np.reshape(path[60:], (3, 2, 2)), model)
    assert_close(tfm.forecast(x, model, 3, lags=lags, ridge=ridge).cpu(), wanted)


def test_a_seasonal_lag_continues_the_season(x):
    seasonal = x[:6].repeat(10, 1, 1)
    ahead = tfm.forecast(seasonal, tfm.hosvd(seasonal, (9, 7)), 12, lags=[6], ridge=0)
    assert_close(ahead, seasonal[:12], rtol=0, atol=1e-6)


def test_gaps_and_constant_histories(x):
    model = tfm.hooi(x, 2)
    through_gaps = tfm.forecast(hide(x, 0.1), model, 1, allow_missing=True)
    assert_close(through_gaps, tfm.forecast(x, model, 1), rtol=0, atol=0.5)
    assert_close(tfm.forecast(model.mean.expand(9, -1, -1), model, 1)[0], model.mean)


def test_gradients(draw):
    x = draw(12, (3, 2)).x
    model = tfm.hosvd(x, 1)
    assert torch.autograd.gradcheck(lambda x: tfm.forecast(x, model, 2), x.requires_grad_())


@pytest.mark.parametrize(
    ("horizon", "lags", "message"),
    [
        (0, 1, "horizon must be at least 1"),
        (1, 59, "at most T - 2"),
        (1, 10**12, "at most T - 2"),
        (1, [0], "each of lags must be at least 1"),
        (1, [2, 2], "each once"),
        (1, [], "at least one lag"),
    ],
)
def test_bad_arguments(horizon, lags, message, x):
    with pytest.raises(ValueError, match=message):
        tfm.forecast(x, tfm.hosvd(x, 1), horizon, lags=lags)


def ahead(x, rank, horizon, **options):
    gaps = {"allow_missing": bool(x.isnan().any())}
    model = tfm.fit(x, rank, generator=seeded(), **gaps)
    return tfm.forecast(x, model, horizon, **gaps, **options)


@pytest.mark.filterwarnings("ignore:.*cells observed")
def test_a_few_weak_cells_in_the_last_row_say_little():
    rows, columns = persistent(8, 2, slope=0, seed=1), persistent(6, 2, slope=0, seed=2)
    rows[:2] = columns[:2] = torch.tensor([[0.3, 0.1], [0.3, 0.2]])
    common = rows @ persistent(200, 2, 2, slope=0.9) @ columns.T
    x = common + 0.3 * persistent(200, 8, 6, slope=0, seed=3)
    x[-1, 2:] = x[-1, :, 2:] = torch.nan
    assert rms(ahead(x, 2, 1)[0] - 0.81 * common[-2]) < 0.5 * rms(common)


@pytest.mark.filterwarnings("ignore:.*(never|cells) observed")
@pytest.mark.parametrize("empty", [1, 3])
def test_empty_last_rows_are_further_steps(empty):
    x = one_factor(300, 0.95, 0.2)[0]
    wanted = ahead(x, 1, empty + 1)[-1]
    padded = torch.cat([x, torch.full_like(x[:empty], torch.nan)])
    assert rms(ahead(padded, 1, 1)[0] - wanted) < 0.05 * rms(wanted - x.mean(0))


@pytest.mark.filterwarnings("ignore:.*(never|cells) observed")
def test_empty_rows_in_the_history_do_not_shorten_the_memory():
    x = one_factor(400, 0.95, 0.2)[0]
    wanted = ahead(x, 1, 3)[-1]
    mean = x.mean(0)
    x[:-5][torch.rand(395) < 0.3] = torch.nan
    assert rms(ahead(x, 1, 3)[-1] - wanted) < 0.2 * rms(wanted - mean)


def test_an_explosion_is_named():
    x = one_factor(40, 0.9, 0.2)[0] + 1.3 ** torch.arange(-30, 10.0).view(-1, 1, 1)
    with pytest.warns(UserWarning, match="explodes: from step"):
        ahead(x, 1, 120)
    with pytest.raises(ValueError, match="explodes"):
        ahead(x, 1, 10_000)


def test_overfitting_is_named(x):
    with pytest.warns(UserWarning, match="fits 40 coefficients to only 50 time points"):
        ahead(x, 2, 1, lags=10, ridge=0)


@pytest.mark.filterwarnings("ignore:series .* vary over")
def test_a_small_factor_keeps_its_memory_beside_a_large_one():
    factors = persistent(400, 2, slope=0.95)
    common = (factors * torch.tensor([1000, 1])).repeat_interleave(4, 1)
    x = common + 0.02 * persistent(400, 8, slope=0, seed=1)
    last = 300 + int(factors[300:, 1].abs().argmax())
    best = 0.95 * common[last, 4:]
    assert rms(ahead(x[: last + 1], 2, 1)[0, 4:] - best) < 0.1 * rms(best)


def test_a_constant_series_stays_constant():
    x = one_factor(100, 0.8, 0.3)[0]
    x[:, 0, 0] = 7
    assert ahead(x, 1, 2)[:, 0, 0].tolist() == [7, 7]
