"""Counts and lumpy amounts, whose mean, quantiles, paths and gap draws must agree."""

import numpy as np
import pytest
import torch

import torchtfm as tfm
from helpers import seeded
from made_up import rng
from torchtfm._timeseries.lumpy import Lumps


def counts(rate, length=200, seed=0):
    return rng(seed).poisson(rate, (length, 10, 10)).astype(float)


def amounts(length=200):
    return (rng(0).random((length, 10, 10)) < 0.15) * rng(1).gamma(3, 40, (length, 10, 10))


@pytest.fixture(scope="module")
def rare():
    return tfm.predict(counts(0.05), horizon=12)


@pytest.mark.parametrize(("length", "rate"), [(200, 0.05), (730, 0.02)])
def test_a_forecast_of_rare_counts_keeps_their_mean(length, rate):
    x = counts(rate, length)
    assert float(tfm.forecast(x, horizon=12).mean()) == pytest.approx(x.mean(), rel=0.1)


def test_paths_of_rare_counts_cover_the_expected_total(rare):
    low, high = rare.sum([0, 1, "time"]).interval(0.9)
    assert 30 < low < 0.05 * 12 * 100 < high < 100


def test_the_upper_quantile_of_rare_counts_reaches_one(rare):
    assert (rng(1).poisson(0.05, (100, 12, 10, 10)) > rare.quantile(0.99).numpy()).mean() < 0.02


@pytest.mark.parametrize(
    "x", [counts(0.05), counts(0.8), counts(1.5), counts(6), amounts(), 50 * counts(0.2)]
)
def test_mean_quantiles_and_paths_agree(x):
    ahead = tfm.predict(x, horizon=4)
    paths = ahead.sample(1000, generator=seeded())
    assert float(paths.mean()) == pytest.approx(float(ahead.mean.mean()), rel=0.03)
    assert float(ahead.mean.mean()) == pytest.approx(x.mean(), rel=0.1)
    assert float((paths == 0).double().mean()) == pytest.approx((x == 0).mean(), abs=0.05)
    assert bool((paths % 1 == 0).all()) == (x % 1 == 0).all()
    assert paths.min() == 0
    top = ahead.quantile(0.95)
    assert (paths > top).double().mean() < 0.053
    assert (paths >= top).double().mean() > 0.047


@pytest.mark.parametrize("x", [counts(0.05), counts(6), amounts()])
def test_gap_draws_scatter_around_the_fill(x):
    x = x[:, :5]
    lost = rng(1).random(x.shape) < 0.2
    gappy = np.where(lost, np.nan, x)
    fill = tfm.impute(gappy).numpy()[lost].mean()
    draws = tfm.sample_gaps(gappy, 20, generator=seeded()).numpy()[:, lost]
    assert draws.mean() == pytest.approx(fill, rel=0.1)
    assert fill == pytest.approx(x[~lost].mean(), rel=0.15)
    assert (draws == 0).mean() == pytest.approx((x == 0).mean(), abs=0.05)
    assert (draws % 1 == 0).all() == (x % 1 == 0).all()


def test_small_counts_have_the_quantiles_of_torchs_negative_binomial():
    yes, excess = torch.ones(3, 1, dtype=torch.bool), torch.tensor([[0.01], [1.0], [6.0]])
    means, levels = torch.tensor([[0.1, 2.0, 15.0]] * 3), torch.tensor([0.13, 0.52, 0.93, 0.98])
    scores = torch.special.ndtri(levels).view(-1, 1, 1)
    found = Lumps(yes, yes, excess, excess, excess).at_scores(means, torch.zeros(()), scores)
    law = torch.distributions.NegativeBinomial(means / excess, excess / (1 + excess))
    below = law.log_prob(torch.arange(200.0).view(-1, 1, 1)).exp().cumsum(0)
    assert torch.equal(found, (below < levels.view(-1, 1, 1, 1)).sum(1).float())


def test_zeros_that_come_by_the_clock_leave_the_rest_their_narrow_band():
    sun = np.maximum(np.sin(np.arange(480) * np.pi / 12), 0)[:, None].round(6)
    ahead = tfm.predict(100 * sun * rng(0).lognormal(0, 0.05, (480, 6)), horizon=24)
    low, high = ahead.interval(0.9)
    assert 80 < low[6].min() < high[6].max() < 120
    assert ahead.mean[18].max() < 1
