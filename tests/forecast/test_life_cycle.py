"""Series that begin, end, or are seldom seen."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchtfm as tfm
from helpers import seeded
from made_up import frame, rmse, rng, sales

DAYS = pd.date_range("2023-01-01", periods=428)


def daily_counts(seed, weekend):
    random = rng(seed)
    rates = 40 * (1 + weekend * (DAYS.day_of_week > 4))[:, None] * random.uniform(0.5, 2, 12)
    return random.poisson(rates).astype(float)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("fitted", [96, 120])
def test_a_series_launched_after_zeros_keeps_its_level_and_borrows_its_season(seed, fitted):
    x = sales(seed=seed)
    x[:104, 0, 0] = 0
    ahead = tfm.forecast(x[:120], tfm.fit_dynamics(x[:fitted]), 12)
    assert rmse(ahead[:, 0, 0], x[120:, 0, 0]) < 10  # The season alone has 10.6, and noise is 4.


def test_a_product_launched_a_month_ago_stays_near_its_level():
    values = daily_counts(2, 0.5)
    values[:370, 0] = 0
    ahead = tfm.forecast(frame(values, DAYS)[:400], horizon=28)
    assert ahead["s0"].iloc[-7:].mean() == pytest.approx(values[400:, 0].mean(), rel=0.25)


def test_two_first_sales_do_not_explode():
    random = rng(1)
    values = random.poisson(random.uniform(20, 200, 4) * (1.01 ** np.arange(48))[:, None])
    values[:, 0] = 0
    values[-2:, 0] = [3, 20]
    ahead = tfm.forecast(frame(values, pd.date_range("2020", periods=48, freq="MS")), horizon=12)
    assert ahead["s0"].between(3, 30).all()


@pytest.mark.filterwarnings("ignore:wild values count as gaps. 0 at")  # A stock-out after all.
@pytest.mark.parametrize("fitted", [100, 120])
def test_a_discontinued_series_stays_at_zero_until_it_sells_again(fitted):
    x = sales()
    x[100:120, 0, 0] = 0
    model = tfm.fit_dynamics(x[:fitted])
    ahead = tfm.predict(x[:120], model, 12)
    assert not ahead.mean[:, 0, 0].any()
    assert not ahead.sample(5, generator=seeded())[:, :, 0, 0].any()
    assert tfm.forecast(x, model, 1)[0, 0, 0] > 0.7 * x[120:, 0, 0].min()


def test_a_series_that_is_shut_each_winter_has_not_stopped():
    x = sales(129)
    x[np.arange(129) % 12 >= 5, 0, 0] = 0
    assert_allclose(tfm.forecast(x[:120], horizon=5)[:, 0, 0], x[120:125, 0, 0], rtol=0.3)


@pytest.mark.parametrize("pattern", ["silent", "quarterly", "yearly"])
def test_the_band_of_a_seldom_seen_series_covers(pattern):
    times, inside = np.arange(120), []
    lost = {"silent": times >= 30, "quarterly": times % 3 != 2, "yearly": times % 12 != 11}[pattern]
    for seed in range(4):
        x = sales(seed=seed)
        past, truth = x[:120].copy(), x[120:, 0]
        past[lost, 0] = np.nan
        low, high = (end[:, 0].numpy() for end in tfm.predict(past, horizon=12).interval(0.9))
        inside.append(((low <= truth) & (truth <= high)).mean())
        assert (high - low).mean() < 50
    assert np.mean(inside) > 0.7


def test_the_band_of_a_series_with_one_value_suits_its_size():
    x = sales()[:120]
    x[:, 0, 0] *= 1e4
    x[:119, 0, 0] = np.nan
    low, high = tfm.predict(x, horizon=12).interval(0.9)
    assert 0.1 < float((high - low)[-1, 0, 0]) / x[-1, 0, 0] < 0.5  # The others have over 0.1.


def test_a_series_ten_days_old_gets_an_honest_band():
    y = frame(daily_counts(0, 0.8), DAYS)
    past, future = y[:400].copy(), y[400:]
    past.iloc[:390, :3] = np.nan
    low, high = tfm.predict(past, horizon=28).interval(0.9)
    assert 0.75 < ((future >= low) & (future <= high)).iloc[:, :3].mean().mean() < 1


def test_gaps_outside_a_life_are_zero_and_those_inside_ignore_them():
    x = sales()
    x[:60, 0, 0] = x[100:, 1, 1] = 0
    lost = rng(1).random(x.shape) < 0.2
    lost[60, 0, 0] = lost[99, 1, 1] = False
    filled = tfm.impute(np.where(lost, np.nan, x)).numpy()
    assert not filled[x == 0].any()
    for series in (0, 0), (1, 1):
        assert rmse(filled[:, *series][lost[:, *series]], x[:, *series][lost[:, *series]]) < 5
