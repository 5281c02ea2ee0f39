"""Finding the seasons."""

import numpy as np
import pytest
import torch

from helpers import hide
from torchtfm._timeseries.seasonality.detection import detect_seasons
from torchtfm._timeseries.seasonality.periods import Search


def found(x, share=0.3):
    return detect_seasons(hide(torch.from_numpy(x), share), Search())


@pytest.mark.parametrize("shape", [(60, 3), (200, 30), (1500, 2)])
@pytest.mark.parametrize("summed", [False, True])
def test_noise_and_random_walks_have_none(shape, summed):
    noise = np.random.default_rng(10).standard_normal((40, *shape))
    assert sum(bool(found(x)) for x in (noise.cumsum(1) if summed else noise)) <= 2


@pytest.mark.parametrize(
    ("period", "length"), [(4, 50), (7, 400), (12, 101), (52, 300), (288, 2000)]
)
@pytest.mark.parametrize("form", ["wave", "jagged"])
def test_one_season_beside_a_trend(period, length, form):
    rng, times = np.random.default_rng(11), np.arange(length)[:, None]
    if form == "wave":
        season = 2 * np.sin(2 * np.pi * times / period + rng.uniform(0, 6, 10))
    else:
        season = rng.standard_normal((period, 10))[times[:, 0] % period]
    x = season + 10 * times / length + 0.5 * rng.standard_normal((length, 10))
    # Seven cycles of a smooth wave fix its period only to about a step in a hundred.
    assert found(x) == pytest.approx((period,), abs=period // 100 * (form == "wave"))


def test_days_and_weeks():
    rng, hours = np.random.default_rng(12), np.arange(1500)
    weekday, weekend = rng.uniform(2, 20, (2, 24, 12))
    rates = np.where(hours[:, None] % 168 < 120, weekday[hours % 24], weekend[hours % 24])
    assert found(rng.poisson(rates).astype(float)) == (24, 168)


def test_gaps_that_recur_are_no_season():
    x = np.random.default_rng(13).standard_normal((700, 10))
    x[np.arange(700) % 7 >= 5] = np.nan
    assert found(x, 0) == ()
