import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide


@pytest.mark.parametrize(("lags", "ridge"), [(2, 0), (np.array([1, 7]), 0.1), (20, 0.5)])
def test_forecast_is_a_ridge_var_run_forward(lags, ridge, x):
    model = tfm.hooi(x, 2)
    chosen = range(1, lags + 1) if isinstance(lags, int) else lags
    path = list(tfm.transform(x, model).flatten(1).cpu().numpy())

    def regressors(t):
        return np.concatenate([path[t - lag] for lag in chosen])

    design = np.array([regressors(t) for t in range(max(chosen), 60)])
    penalty = ridge * len(design) * design.var(0).mean() * np.diag([0] + [1] * design.shape[1])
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
