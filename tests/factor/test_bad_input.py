"""Bad input gets an error that names the cause, from every function that it can reach."""

import functools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, RULES, choose, estimate

FITTERS = {
    "fit": tfm.fit,
    "rolling_factors": lambda x: tfm.rolling_factors(x, 1, window=20),
    **{method: functools.partial(estimate, method, rank=1) for method in METHODS},
    **{rule: functools.partial(choose, rule) for rule in RULES},
}
USERS = {
    "transform": tfm.transform,
    "explained_variance": tfm.explained_variance,
    "impute": tfm.impute,
    "forecast": lambda x, model: tfm.forecast(x, model, 1),
    "regress_out": lambda x, _: tfm.regress_out(x, torch.arange(60)),
}


@pytest.fixture(params=[*FITTERS, *USERS])
def function(request, x):
    if request.param in FITTERS:
        return request.param, FITTERS[request.param]
    model = tfm.hosvd(x, 2)
    return request.param, lambda x: USERS[request.param](x, model)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_the_first_value_that_is_not_finite_is_located(function, x, value):
    name, run = function
    x[41, 3, 5] = x[50, 0, 0] = value
    before = x.clone()
    if np.isnan(value) and name in ("pairwise", "impute"):
        run(x)
    else:
        message = r"NaN at \(41, 3, 5\).*allow_missing" if np.isnan(value) else r"inf at \(41, 3, 5"
        with pytest.raises(ValueError, match=message):
            run(x)
    assert_close(x, before, rtol=0, atol=0, equal_nan=True)


def test_what_is_no_series_is_refused(function, x):
    _, run = function
    for bad, error, message in [
        (x[:, 0, 0], ValueError, "must have shape"),
        (x[:0], ValueError, "empty axis"),
        (x[:, :0], ValueError, "empty axis|must have shape"),
        (x * 1j, TypeError, "real numbers"),
        (x.tolist(), TypeError, "tensor or a NumPy array, but is a list"),
        (x.to_sparse(), TypeError, "dense"),
        (np.full((60, 9, 7), "a"), TypeError, "real numbers"),
    ]:
        with pytest.raises(error, match=message):
            run(bad)


@pytest.mark.parametrize("name", FITTERS)
def test_nothing_to_estimate(name, x):
    with pytest.raises(ValueError, match="at least 2 time points"):
        FITTERS[name](x[:1])
    with pytest.raises(ValueError, match="constant"):
        FITTERS[name](0.1 * x[:1].expand(60, -1, -1))


@pytest.mark.parametrize("method", METHODS)
def test_bad_ranks(method, x):
    for rank, error, message in [
        (0, ValueError, "rank of mode 0 must be from 1 to 9, but is 0"),
        ((1, -1), ValueError, "rank of mode 1 must be from 1 to 7, but is -1"),
        (8, ValueError, "rank of mode 1 must be from 1 to 7, but is 8"),
        ((1, 1, 1), ValueError, "one entry for each of the 2 modes"),
        (2.0, TypeError, "rank of mode 0 must be an integer, from 1 to 9"),
        (True, TypeError, "must be an integer"),
        (None, TypeError, "must be an integer"),
    ]:
        with pytest.raises(error, match=message):
            estimate(method, x, rank)
        with pytest.raises(error, match=message):
            tfm.rolling_factors(x, rank, window=20, method=method)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("fit", {"method": "pca"}, ValueError, "method must be one of .*'hooi'.*'pca'"),
        ("fit", {"rank": "auto"}, ValueError, "rank must be one of 'bootstrap'"),
        ("fit", {"generator": 3}, TypeError, "manual_seed"),
        ("fit", {"center": "no"}, TypeError, "center must be True or False"),
        ("fit", {"rank": "ratio", "batch_dims": 1}, ValueError, "one given rank"),
        ("fit", {"batch_dims": 2}, ValueError, "after its 2 batch axes"),
        ("hooi", {"max_iters": 3}, TypeError, "hooi.. got an unexpected keyword"),
        ("hooi", {"max_iter": 0}, ValueError, "max_iter must be at least 1"),
        ("hooi", {"tol": float("nan")}, ValueError, "tol must be finite"),
        ("hooi", {"start": [np.ones((9, 1))]}, ValueError, "start must have 2 modes"),
        ("hooi", {"start": [np.ones((9, 1))] * 2}, ValueError, r"mode 1 must have shape \(7, n"),
        ("hooi", {"start": [np.ones(9), np.zeros(7)]}, ValueError, "first column is zero"),
        ("pre_averaging", {"n_samples": 3}, ValueError, "n_keep must be from 1 to 3"),
        ("pre_averaging", {"subset_size": 8}, ValueError, "subset_size of mode 1"),
        ("truncated", {"threshold": 0}, ValueError, "threshold must be finite, above 0"),
        ("tipup", {"lags": 0}, ValueError, "lags must be at least 1"),
        *(
            (name, {"lags": 60}, ValueError, "lags is 60 and T is 60")
            for name in ("tipup", "topup", "itipup", "itopup", "ratio_rank", "ic_rank")
        ),
        ("ratio_rank", {"statistic": "hosvd"}, ValueError, "'tipup', 'topup'"),
        ("ratio_rank", {"iterate": "no"}, TypeError, "iterate must be True or False"),
        ("ic_rank", {"nu": 2}, ValueError, "nu must be"),
        ("bootstrap_rank", {"keep_probability": 0}, ValueError, "keep_probability"),
        ("bootstrap_rank", {"min_rank": 11}, ValueError, "min_rank must be from 0 to 10"),
        ("contrast_rank", {"batch_dims": 1}, TypeError, "unexpected keyword"),
    ],
)
def test_bad_settings(name, options, error, message, x):
    options = options if name.endswith("_rank") else {"rank": 2, **options}
    with pytest.raises(error, match=message):
        getattr(tfm, name)(x, **options)


@pytest.mark.parametrize("name", ["transform", "explained_variance", "impute", "forecast"])
def test_data_must_suit_the_model(name, x):
    model = tfm.hosvd(x, 2)
    with pytest.raises(ValueError, match=r"add the time axis, as in x\[None\]"):
        USERS[name](x[0], model)
    with pytest.raises(ValueError, match=r"shape \(T, 9, 7\), but has shape \(60, 7, 9\)"):
        USERS[name](x.mT, model)
    with pytest.raises(TypeError, match="model must be a FactorModel"):
        USERS[name](x, model.loadings)


def test_factors_must_suit_the_model(x):
    model = tfm.hosvd(x, 2)
    with pytest.raises(ValueError, match=r"factors must have shape \(T, 2, 2\)"):
        tfm.reconstruct(x, model)
    with pytest.raises(ValueError, match=r"factors must be finite, but is nan at \(0, 0, 0\)"):
        tfm.reconstruct(x[:, :2, :2] * torch.nan, model)
