"""Fills, factors, forecasts, scenarios and news, beside a normal distribution written out whole."""

import dataclasses
import functools
import math

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.economy import economy
from helpers import hide, seeded

CASES = {
    "panel": ((7,), (2,), "free", 2),
    "matrix": ((3, 5), (1, 2), "kronecker", 1),
    "free matrix": ((3, 4), (2, 1), "free", 6),
    "three modes": ((2, 2, 4), (1, 2, 1), "kronecker", 2),
}
LENGTH, ONE_DEVIATION = 24, (1 + math.erf(0.5**0.5)) / 2
EACH = pytest.mark.parametrize("case", CASES)


@pytest.fixture(autouse=True, params=["auto", "reference"])
def _backend(request):
    with tfm.use_backend(request.param):
        yield


@functools.cache
def fitted(case):
    """With three frequencies, and bands that take the parameters as known."""
    dims, rank, loadings, lags = CASES[case]
    x = economy(120, dims, rank, 1, missing=0.2).x
    x[::2, ..., 0] = torch.nan
    options = {"aggregated": {-1: "growth", 0: [0.5, -1]}, "loadings": loadings, "lags": lags}
    model = tfm.state_space(x, rank, robust=False, max_iter=5, **options)
    return x, dataclasses.replace(model, _noise_inflation=None, _factor_inflation=1.0)


def joint(model, length):
    """The mean and the covariance of all cells and then all factors, each flattened."""
    size, count = math.prod(model.rank), math.prod(model.dims)
    before = len(model.initial_covariance) // size
    path = list(torch.eye((before + length) * size).double().split(size))
    for t in range(before, before + length):
        path[t] = path[t] + sum(phi @ path[t - 1 - p] for p, phi in enumerate(model.coefficients))
    loadings, cells = functools.reduce(torch.kron, [a.contiguous() for a in model.loadings]), []
    for t in range(before, before + length):
        for i, scale in enumerate(model.scale.flatten()):
            weights = model.aggregated.get(i % model.dims[-1], [1])
            cells.append(scale * loadings[i] @ sum(w * path[t - j] for j, w in enumerate(weights)))
    design = torch.cat([torch.stack(cells), *path[before:]])
    sources = torch.block_diag(model.initial_covariance, *[model.shock_covariance] * length)
    mean, noise = torch.zeros(2, len(design)).double()
    mean[: length * count] = model.mean.flatten().repeat(length)
    noise[: length * count] = (model.scale * model.noise_scale).flatten().repeat(length) ** 2
    return mean, design @ sources @ design.T + noise.diag()


def given(model, x):
    mean, covariance = joint(model, len(x))
    seen = (~x.isnan()).flatten().nonzero()[:, 0]
    weights = torch.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    return mean + weights @ (x.flatten()[seen] - mean[seen]), covariance - weights @ covariance[
        seen
    ]


def with_horizon(x, steps):
    return torch.cat([x, torch.full_like(x[:steps], torch.nan)])


@EACH
def test_the_log_likelihood_is_that_of_the_data_in_their_own_units(case):
    x, model = fitted(case)
    mean, covariance = joint(model, len(x))
    seen = (~x.isnan()).flatten().nonzero()[:, 0]
    normal = torch.distributions.MultivariateNormal(mean[seen], covariance[seen][:, seen])
    assert model.log_likelihood == pytest.approx(float(normal.log_prob(x.flatten()[seen])), 1e-10)


@EACH
@pytest.mark.parametrize("length", [1, 3, LENGTH])
def test_fills_and_factors_and_their_bands(case, length):
    x, model = fitted(case)
    x = x[:length]
    mean, covariance = given(model, x)
    upper = mean + covariance.diagonal().clamp_min(0).sqrt()
    for level, wanted in [(None, mean), (ONE_DEVIATION, upper)]:
        cells, factors = (use(x, model, quantiles=level) for use in (tfm.impute, tfm.transform))
        assert (cells.shape, factors.shape) == (x.shape, (length, *model.rank))
        assert torch.equal(cells[~x.isnan()], x[~x.isnan()])
        assert_close(torch.cat([cells.flatten(), factors.flatten()]), wanted, rtol=0, atol=1e-6)


@EACH
@pytest.mark.parametrize("has_scenario", [False, True])
def test_forecasts_and_scenarios(case, has_scenario):
    x, model = fitted(case)
    scenario = hide(x[LENGTH : LENGTH + 3], 0.6) if has_scenario else None
    whole = with_horizon(x[:LENGTH], 5)
    if has_scenario:
        whole[LENGTH : LENGTH + 3] = scenario
    mean, covariance = given(model, whole)
    later = slice(x[:LENGTH].numel(), whole.numel())
    ahead = tfm.predict(x[:LENGTH], model, 5, scenario=scenario)
    assert_close(ahead.mean.flatten(), mean[later])
    assert_close(tfm.forecast(x[:LENGTH], model, 5, scenario=scenario), ahead.mean)
    deviations = (ahead.quantile(ONE_DEVIATION) - ahead.mean).flatten()
    assert_close(deviations**2, covariance.diagonal()[later])
    assert_like(ahead.sample(4000, generator=seeded()), mean[later], covariance[later, later])


def assert_like(draws, mean, covariance):
    draws, unit = draws.flatten(1), covariance.diagonal().clamp_min(1e-8).sqrt()
    assert ((draws.mean(0) - mean) / unit).abs().max() < 0.08
    assert ((draws.T.cov() - covariance) / unit.outer(unit)).abs().max() < 0.1


@EACH
def test_draws_of_the_gaps(case):
    x, model = fitted(case)
    x = hide(x[:6], 0.5)
    (mean, covariance), n = given(model, x), x.numel()
    draws = tfm.sample_gaps(x, 4000, model=model, generator=seeded())
    assert_like(draws, mean[:n], covariance[:n, :n])


def test_one_seed_gives_the_same_draws_on_either_back_end():
    x, model = fitted("matrix")
    ours = tfm.sample_gaps(x, 2, model=model, generator=seeded())
    with tfm.use_backend("reference"):
        assert_close(tfm.sample_gaps(x, 2, model=model, generator=seeded()), ours)


@EACH
@pytest.mark.parametrize("time", [LENGTH - 7, LENGTH - 1, LENGTH + 2])
def test_news_is_a_regression_on_the_surprises(case, time):
    x, model = fitted(case)
    target, new = (time, *[0] * (x.ndim - 2), x.shape[-1] - 1), with_horizon(x[:LENGTH], 3)
    new[target] = torch.nan
    revised = hide(new, 0.2, 1)
    revised[LENGTH - 2 :] = torch.nan
    old = revised + 0.1 * (torch.rand(new.shape, generator=seeded(2)) < 0.1)
    story = tfm.news(old[: LENGTH - 2], new[:LENGTH], model, target)

    place = torch.arange(new.numel()).view_as(new)[target]
    fresh = (revised.isnan() & ~new.isnan()).flatten().nonzero()[:, 0]
    (mean, covariance), before = given(model, revised), float(given(model, old)[0][place])
    weights = torch.linalg.solve(covariance[fresh][:, fresh], covariance[fresh, place])
    impacts = torch.zeros_like(new)
    impacts.view(-1)[fresh] = weights * (new.flatten()[fresh] - mean[fresh])
    assert_close(story.impacts, impacts[:LENGTH])
    assert (story.before, story.revision) == pytest.approx((before, float(mean[place]) - before))
    assert float(story.revisions.sum()) == pytest.approx(story.revision)
    mean, covariance = given(model, new)
    assert (story.after, story.deviation**2) == pytest.approx(
        (float(mean[place]), float(covariance[place, place]))
    )
