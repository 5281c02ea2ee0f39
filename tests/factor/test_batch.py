import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, assert_orthonormal, distance, estimate, hide


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(30, 7, 6), (90, 5, 4), (20, 5, 4, 6), (30, 8)])
def test_a_batch_equals_the_loop(method, shape, draw):
    series = [draw(shape[0], shape[1:], seed=seed, noise_scale=1).x for seed in range(6)]
    batch = torch.stack(series).unflatten(0, (2, 3))
    model = estimate(method, batch, batch_dims=2, standardize=True)
    factors, shares = tfm.transform(batch, model), tfm.explained_variance(batch, model)
    ahead, rotated = tfm.forecast(batch, model, 2), tfm.varimax(model)
    for number, x in enumerate(series):
        at, alone = divmod(number, 3), estimate(method, x, standardize=True)
        assert_close([a[at] for a in model.loadings], list(alone.loadings))
        assert_close([values[at] for values in model.eigenvalues], list(alone.eigenvalues))
        assert_close([a[at] for a in rotated.loadings], list(tfm.varimax(alone).loadings))
        assert_close(factors[at], tfm.transform(x, alone))
        assert_close(shares[at], tfm.explained_variance(x, alone))
        assert_close(ahead[at], tfm.forecast(x, alone, 2))


@pytest.mark.parametrize("method", METHODS)
def test_huge_and_degenerate_members_leave_the_others_alone(method, x):
    x = x.float()
    batch = torch.stack([x, x * 1e30, x * 0, x * 1e-30, x * 0 + 1])
    with pytest.warns(UserWarning, match=r"members \(2,\), \(4,\) are constant"):
        model = estimate(method, batch, batch_dims=1)
    assert_orthonormal(model)
    for member in (0, 1, 3):
        assert distance([a[member] for a in model.loadings], estimate(method, x)) < 1e-3


def test_a_batch_with_gaps_equals_the_loop(x):
    batch = torch.stack([hide(x, 0.1), hide(x, 0.3, seed=1)])
    model = tfm.hooi(batch, 2, batch_dims=1, allow_missing=True)
    for member, gappy in enumerate(batch):
        alone = tfm.hooi(gappy, 2, allow_missing=True)
        assert_close(tfm.impute(batch, model)[member], tfm.impute(gappy, alone))


def test_one_model_serves_a_batch_of_windows(x):
    model = tfm.hosvd(x, 2)
    assert_close(tfm.transform(x.view(4, 15, 9, 7), model).flatten(0, 1), tfm.transform(x, model))


def test_a_nan_is_located_in_its_member(x):
    batch = x.view(2, 3, 10, 9, 7)
    batch[1, 2, 3, 4, 5] = torch.nan
    with pytest.raises(ValueError, match=r"\(1, 2, 3, 4, 5\)"):
        tfm.fit(batch, 1, batch_dims=2)
