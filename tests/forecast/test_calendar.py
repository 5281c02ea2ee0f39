"""Seasons, the local clock and holidays, each against the truth or a simple rival."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchtfm as tfm
from made_up import last_season, panel, rmse


def yearly(times, seed, day_effect):
    """With noise of 3."""
    rng, days = np.random.default_rng(seed), (times - times[0]).days.to_numpy()[:, None]
    wave = 20 * np.sin(2 * np.pi * days / 365.25 + rng.uniform(0, 1, 8))
    noise = 3 * rng.normal(size=wave.shape)
    return pd.DataFrame(100 + wave + 10 * day_effect[:, None] + noise, times)


def office_hours(start, end, zone="Europe/Berlin", step="h"):
    """With noise of 3."""
    times = pd.date_range(start, end, freq=step, tz=zone)
    is_open = ((times.hour >= 8) & (times.hour < 18))[:, None]
    noise = 3 * np.random.default_rng(0).normal(size=(len(times), 8))
    return pd.DataFrame(100 + 50 * is_open + noise, times)


def test_four_years_of_quarters_keep_their_season():
    times = pd.date_range("2019-01-01", periods=20, freq="QS")
    y = panel(np.array([90, 100, 95, 140])[times.quarter - 1], times, 20, 2)
    simple = rmse(last_season(y[:16], 4, 4), y[16:])
    assert rmse(tfm.forecast(y[:16], horizon=4), y[16:]) < 1.5 * simple


def test_twenty_months_of_weeks_give_their_year():
    times = pd.date_range("2021-02-05", periods=91 + 26, freq="W-FRI")
    peak = (times.month == 12) & (times.day > 10)
    y = panel(100 + 60 * peak + 15 * np.sin(times.day_of_year / 58.13), times, 20, 3)
    simple = rmse(last_season(y[:91], 52, 26), y[91:])
    assert rmse(tfm.forecast(y[:91], horizon=26), y[91:]) < 1.2 * simple


@pytest.mark.parametrize(
    ("step", "period", "length"), [("MS", 12, 18), ("D", 7, 13), ("h", 24, 38)]
)
def test_under_two_cycles_are_enough(step, period, length):
    times = pd.date_range("2021-01-01", periods=length + period, freq=step)
    shape = np.random.default_rng(1).uniform(60, 140, period)
    y = panel(shape[np.arange(len(times)) % period], times, 30, 2)
    simple = rmse(last_season(y[:length], period, period), y[length:])
    assert rmse(tfm.forecast(y[:length], horizon=period), y[length:]) < 1.5 * simple


def test_under_three_years_of_days_keep_their_yearly_wave():
    times = pd.date_range("2019-01-01", periods=880 + 180)
    shape = 100 + 40 * np.sin(2 * np.pi * times.day_of_year / 365.25) + 20 * (times.day_of_week > 4)
    y = panel(shape, times, 4, 15)
    simple = rmse(last_season(y[:880], 364, 180), y[880:])
    assert rmse(tfm.forecast(y[:880], horizon=180), y[880:]) < 1.2 * simple


@pytest.mark.parametrize(("length", "seed"), [(560, 3), (800, 1), (950, 1), (1000, 0), (1150, 2)])
def test_the_year_is_found_in_days(length, seed):
    days = pd.date_range("2015-01-01", periods=length + 180)
    y = yearly(days, seed, days.day_of_week >= 5)
    model = tfm.fit_dynamics(y[:length])
    assert model.seasons == (7, 365.25)
    assert rmse(tfm.forecast(y[:length], model, 180), y[length:]) < 3.6


def test_the_year_is_found_in_business_days():
    days = pd.bdate_range("2015-01-01", periods=3 * 261 + 120)
    y = yearly(days, 1, days.day_of_week == 4)
    assert rmse(tfm.forecast(y[:-120], horizon=120), y[-120:]) < 3.6


def test_a_peak_on_the_first_of_each_month_is_forecast():
    times = pd.date_range("2021-01-01", periods=1095 + 62)
    y = panel(100 + 80 * (times.day == 1) + 10 * (times.day_of_week < 5), times, 8, 3)
    past, future = y[:1095], y[1095:]
    simple = rmse(past.groupby(past.index.day).mean().loc[future.index.day], future)
    assert rmse(tfm.forecast(past, horizon=62), future) < 1.5 * simple


def test_the_turn_of_the_year_and_a_months_last_day_are_forecast():
    times = pd.date_range("2019-11-01", "2023-01-05")
    is_quiet = (times.month == 12) & times.day.isin([24, 25, 26])
    y = panel(100 * (1 - 0.6 * is_quiet) * (1 + 0.3 * times.is_month_end), times, 6, 3)
    assert rmse(tfm.forecast(y[:-20], horizon=20, nonlinear=False), y[-20:]) < 4


def test_no_seasons_means_no_calendar():
    times = pd.date_range("2021-01-01", periods=300)
    y = panel(100 + 80 * (times.day == 1), times, 4, 3)
    dated, bare = (tfm.forecast(x, horizon=40, seasons=()) for x in (y, y.to_numpy()))
    assert_allclose(dated, bare)


@pytest.fixture(scope="module")
def with_holidays():
    """Thanksgiving moves, and Christmas closes the first shop."""
    times = pd.date_range("2021-01-01", "2023-12-31")
    feasts = pd.to_datetime(["2021-11-25", "2022-11-24", "2023-11-23", "2021-05-31", "2022-05-30"])
    feasts = feasts.append(pd.to_datetime(["2023-05-29", "2021-09-06", "2022-09-05", "2023-09-04"]))
    return panel(100 * (1 - 0.5 * times.isin(feasts)), times, 6, 3), feasts


@pytest.mark.parametrize("kind", ["region", "dates", "text"])
def test_holidays_that_move_are_forecast(with_holidays, kind, tmp_path):
    y, feasts = with_holidays
    holidays = {"region": "US", "dates": feasts, "text": feasts.strftime("%Y-%m-%d").tolist()}[kind]
    past, future = y[:"2023-11-20"], y["2023-11-21":"2023-11-27"]
    tfm.save(tfm.fit_dynamics(past, holidays=holidays, nonlinear=False), tmp_path / "model")
    model = tfm.load(tmp_path / "model")
    assert rmse(tfm.forecast(past, model, 7), future) < 4.5
    assert "holidays" in str(tfm.summary(past, model))
    assert_allclose(tfm.forecast(past.to_numpy(), model, 7), tfm.forecast(past, model, 7))


@pytest.mark.parametrize(
    ("holidays", "error", "message"),
    [
        ("Atlantis", ValueError, "must be a region.*'Atlantis'"),
        ("US-XX", ValueError, "must be a region.*'US-XX'"),
        ([1, 2], ValueError, "holidays must be dates"),
        (3, TypeError, "a region or a list of dates"),
    ],
)
def test_bad_holidays(with_holidays, holidays, error, message):
    with pytest.raises(error, match=message):
        tfm.forecast(with_holidays[0], horizon=1, holidays=holidays)


def test_holidays_need_dates():
    with pytest.raises(ValueError, match="holidays needs the dates of x"):
        tfm.forecast(torch.randn(40, 2), horizon=1, holidays="US")


@pytest.mark.parametrize(
    ("start", "origin", "zone", "step"),
    [
        ("2024-03-05", "2024-03-30 23:00", "Europe/Berlin", "h"),
        ("2024-03-05", "2024-04-01 00:00", "Europe/Berlin", "h"),
        ("2024-10-05", "2024-11-02 12:00", "America/New_York", "h"),
        ("2024-03-26", "2024-04-06 20:00", "Australia/Sydney", "30min"),
    ],
)
def test_a_forecast_follows_the_local_clock(start, origin, zone, step):
    y = office_hours(start, pd.Timestamp(origin) + pd.Timedelta("3D"), zone, step)
    past = y[:origin]
    model = tfm.fit_dynamics(past, nonlinear=False)
    ahead = pickle.loads(pickle.dumps(tfm.predict(past, model, 96 if step != "h" else 48)))
    future = y[len(past) :][: len(ahead.mean)]
    assert ahead.mean.index.equals(future.index)
    assert rmse(ahead.mean, future) < 3.5
    assert rmse(ahead.quantile(0.5), future) < 3.5
    assert_allclose(tfm.forecast(past.to_numpy(), model, len(future)), ahead.mean)


@pytest.mark.parametrize("horizon", [1, 12])
def test_a_forecast_from_within_the_repeated_hour(horizon):
    y = office_hours("2024-10-10", "2024-10-28")
    end = int(y.index.tz_localize(None).duplicated().argmax())
    assert rmse(tfm.forecast(y[:end], horizon=horizon), y[end : end + horizon]) < 4.5


@pytest.fixture(scope="module")
def winter_and_summer():
    return office_hours("2024-02-15", "2024-05-10")


@pytest.mark.parametrize("end", ["2024-03-25", "2024-04-20"])
def test_a_factor_model_follows_the_local_clock(winter_and_summer, end):
    y, summer = winter_and_summer, winter_and_summer["2024-05-01":]
    model = tfm.hooi(y[:end], 1, seasons=24)
    factors = tfm.transform(summer, model)
    assert factors.to_numpy().std() < 2 * tfm.transform(y[:"2024-03-25"], model).to_numpy().std()
    assert rmse(tfm.reconstruct(factors, model), summer) < 3.2
    bare = tfm.transform(summer.to_numpy(), model, offset=len(y) - len(summer))
    assert_allclose(bare, factors)
    assert rmse(tfm.impute(summer.mask(summer > 155), model), summer) < 3
    past = y[:"2024-03-30"]
    for fitted in (model, tfm.tensor_ar(y[:end], seasons=24)):
        assert rmse(tfm.forecast(past, fitted, 48), y[len(past) :][:48]) < 3.5


def test_rolling_factors_follow_the_local_clock(winter_and_summer):
    options = {"window": 480, "step": 48, "method": "hosvd", "seasons": 24}
    assert tfm.rolling_factors(winter_and_summer, 1, **options).to_numpy().std() < 4


def test_a_blackout_is_filled_by_the_local_clock():
    y = office_hours("2024-03-16", "2024-04-03")
    gappy = y.copy()
    gappy["2024-04-02":"2024-04-02"] = np.nan
    assert rmse(tfm.impute(gappy)["2024-04-02":"2024-04-02"], y["2024-04-02":"2024-04-02"]) < 4


@pytest.mark.parametrize("period", [4.35, 52.18])
def test_a_fractional_period_keeps_its_phase(period, tmp_path):
    rng, times = np.random.default_rng(0), np.arange(680)[:, None]
    mean = 10 * np.sin(2 * np.pi * times / period + rng.uniform(0, 6, 5))
    x = mean + rng.normal(size=mean.shape)
    for model in (tfm.fit_dynamics(x[:600], period), tfm.hosvd(x[:600], 1, seasons=period)):
        tfm.save(model, tmp_path / "model")
        loaded = tfm.load(tmp_path / "model")
        assert loaded.seasons == (period,)
        assert rmse(tfm.forecast(x[100:600], loaded, 80, offset=100), mean[600:]) < 0.6
    gappy = np.where((times >= 300) & (times < 380), np.nan, x)
    assert rmse(tfm.impute(gappy, seasons=period)[300:380], mean[300:380]) < 0.6


def test_a_sharp_peak_of_three_years_is_filled():
    rng, times = np.random.default_rng(0), pd.date_range("2010-02-05", periods=143, freq="W-FRI")
    peaks = np.where(rng.random((52, 1, 15)) < 0.04, rng.uniform(2, 8, (52, 1, 15)), 0)
    sizes = 100 * rng.uniform(0.5, 2, (8, 1)) * rng.uniform(0.5, 2, 15)
    x = sizes * (1 + peaks[np.arange(143) % 52] + 0.03 * rng.normal(size=(143, 8, 15)))
    lost, columns = rng.random(x.shape) < 0.2, pd.MultiIndex.from_product([range(8), range(15)])
    wide = pd.DataFrame(np.where(lost, np.nan, x).reshape(143, -1), times, columns)
    assert rmse(tfm.impute(wide).to_numpy().reshape(x.shape)[lost], x[lost]) < 15  # Noise is 5.


def test_a_lost_first_of_the_month_is_filled():
    times = pd.date_range("2021-01-01", periods=400)
    y = panel(100 + 80 * (times.day == 1), times, 6, 3)
    lost = times.isin(pd.to_datetime(["2021-05-01", "2021-09-01", "2021-09-02"]))
    assert rmse(tfm.impute(y.mask(np.tile(lost[:, None], 6)))[lost], y[lost]) < 5


def test_dates_that_are_packed_as_numbers_give_the_calendar_too():
    times = pd.date_range("2021-01-01", periods=365 + 3)
    y = panel(100 + 80 * (times.day == 1), times, 4, 3)
    ahead = tfm.forecast(y[:365].set_axis(times[:365].strftime("%Y%m%d").astype(int)), horizon=3)
    assert rmse(ahead, y[365:]) < 6
