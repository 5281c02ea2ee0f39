"""Typos, sentinels, slumps and breaks, beside true peaks that must stay."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import torchtfm as tfm
from made_up import frame, last_season, rmse, rng, sales

MONTHS = pd.date_range("2014-01-01", periods=132, freq="MS")


def named(text):
    return pytest.warns(tfm.OutlierWarning, match=text)


def quietly(call, *args, **options):
    with warnings.catch_warnings(action="ignore", category=tfm.OutlierWarning):
        return call(*args, **options)


@pytest.fixture(scope="module")
def clean():
    """The past, the future, and the forecast."""
    x = sales()
    return x[:120], x[120:], tfm.forecast(x[:120], horizon=12).numpy()


@pytest.mark.parametrize(
    ("place", "value"),
    [
        *((place, 9999) for place in (0, 40, 110, 119)),
        (119, -999),
        (118, 0),
        (119, 11.3),
        (slice(118, 120), 9999),
        (slice(100, 110), 9999),
        (slice(110, 113), [1100, 1070, 1130]),
    ],
)
def test_a_wild_value_is_named_and_does_little_harm(clean, place, value):
    past, truth, ahead = clean[0].copy(), *clean[1:]
    past[place, 0, 0] = value
    last = place.stop - 1 if isinstance(place, slice) else place
    with named(None) as caught:
        found = tfm.forecast(past, horizon=12)
    assert any(str(last) in str(warning.message) for warning in caught)
    assert len(caught) <= 1 + isinstance(place, slice)
    assert rmse(found[:, 0, 0], truth[:, 0, 0]) < 1.3 * rmse(ahead[:, 0, 0], truth[:, 0, 0])


@pytest.mark.parametrize("seed", [1, 2])
def test_under_a_fitted_model_a_wild_value_is_a_gap(seed):
    x = sales(seed=seed)
    model, past = tfm.fit_dynamics(x[:108]), x[:120].copy()
    clean = rmse(tfm.forecast(past, model, 12), x[120:])
    past[-1, 0, 0] = np.nan
    with_gap = tfm.forecast(past, model, 12)
    past[-1, 0, 0] = 9999
    with named(r"9999 at \(119, 0, 0\)"):
        assert torch.equal(tfm.forecast(past, model, 12), with_gap)
    assert rmse(with_gap, x[120:]) < 1.05 * clean


def test_a_warning_has_the_labels_and_robust_turns_the_screen_off():
    y = frame(sales(dims=(8,)), MONTHS)
    y.loc["2024-11-01", "s3"] = 9999
    with named("9999 at 2024-11-01 00:00:00 in 's3'"):
        assert tfm.forecast(y, horizon=12)["s3"].max() < 160
    assert tfm.forecast(y, horizon=12, robust=False)["s3"].max() > 160
    with pytest.raises(ValueError, match="robust cannot be given"):
        tfm.forecast(y, tfm.fit_dynamics(y[:100]), 1, robust=False)


@pytest.mark.parametrize("value", [0, 9999])
def test_a_wild_last_row_is_a_gap(clean, value):
    past, truth, ahead = clean[0].copy(), *clean[1:]
    past[-1] = value  # As when the month has begun, and nothing is booked yet.
    with named("119"):
        assert rmse(tfm.forecast(past, horizon=12), truth) < 1.15 * rmse(ahead, truth)


@pytest.mark.parametrize("length", [10, 40])
def test_the_long_tail_of_lognormal_noise_is_not_wild_but_a_sentinel_is(length):
    x = np.random.default_rng(length).lognormal(size=(length, 8, 8))
    tfm.fit_dynamics(x)
    x[5, 2, 2] = 9999
    with named(r"gaps: 9999 at \(5, 2, 2\);"):
        tfm.fit_dynamics(x)


@pytest.mark.parametrize("seed", range(3))
def test_later_lognormal_noise_is_taken_as_it_is(seed):
    x = np.random.default_rng(seed).lognormal(size=(40, 8, 8))
    found, plain = (tfm.forecast(x, tfm.fit_dynamics(x[:30], robust=r), 1) for r in (True, False))
    assert torch.allclose(found, plain)


@pytest.mark.parametrize("is_fitted", [False, True])
@pytest.mark.parametrize(
    ("cells", "factor"),
    [
        (np.s_[-4:-1, 0, 0], 10),
        (np.s_[-4:-1, 0, 0], 0.1),
        (np.s_[-11:-2, 0, 0], 1000),
        (np.s_[-5::2, 0, 0], 100),
        (np.s_[-5:-2], 10),
    ],
)
def test_wild_values_near_the_end_do_not_vouch_for_one_another(clean, cells, factor, is_fitted):
    past, truth = clean[0].copy(), clean[1]
    model = tfm.fit_dynamics(past[:-12]) if is_fitted else None
    wanted = rmse(tfm.forecast(past, model, 12), truth)
    past[cells] *= factor
    with named("wild values"):
        assert rmse(tfm.forecast(past, model, 12), truth) < 1.1 * wanted


def test_a_gap_in_a_slump_is_filled_at_its_level(clean, one_filler):
    x = clean[0].copy()
    x[60:70, 0, 0] *= 0.3
    wanted, x[65, 0, 0] = x[65, 0, 0], np.nan
    assert float(tfm.impute(x)[65, 0, 0]) < 2 * wanted


SPOILERS = {
    "sentinel": lambda y, at: np.put(y, at, 99999),
    "negative": lambda y, at: np.put(y, at, -999),
    "zero": lambda y, at: np.put(y, at, 0),
    "slip": lambda y, at: np.put(y, at, 10 * y[at]),
    "units": lambda y, at: np.multiply(y[at:], 1000, out=y[at:]),
    "stop": lambda y, at: y[at:].fill(0),
    "launch": lambda y, at: y[:at].fill(0),
    "signs": lambda y, at: np.subtract(y, y.mean(), out=y),
    "noise": lambda y, at: np.copyto(y, 1e6 * rng(at).normal(size=len(y))),
}


@pytest.mark.parametrize("is_refit", [False, True])
@pytest.mark.parametrize("kind", SPOILERS)
@settings(max_examples=3, phases=[Phase.generate])
@given(st.sampled_from([(6, 5), (12,), (3, 4, 2)]), st.integers(0, 99), st.integers(1, 40))
def test_one_spoilt_series_hardly_moves_the_others(kind, is_refit, dims, seed, age):
    x = sales(102, dims, seed)
    past, truth, series = x[:96].copy(), x[96:].reshape(6, -1), seed % x[0].size
    model = None if is_refit else tfm.fit_dynamics(past[:84])
    before = tfm.forecast(past, model, 6).flatten(1)
    y = past.reshape(96, -1)[:, series].copy()
    SPOILERS[kind](y, 96 - age)
    past.reshape(96, -1)[:, series] = y
    with warnings.catch_warnings(action="ignore", category=tfm.TorchtfmWarning):
        after = tfm.forecast(past, model, 6).flatten(1)
    others = np.arange(truth.shape[1]) != series
    assert rmse(after[:, others], before[:, others]) < 0.3 * rmse(
        before[:, others], truth[:, others]
    )


@pytest.mark.parametrize("fitted", [84, 120])
@pytest.mark.parametrize("factor", [0.2, 5])
def test_a_level_that_holds_is_followed(fitted, factor):
    x = sales()
    x[114:, 0, 0] *= factor
    with named("only it is followed"):
        ahead = tfm.forecast(x[:120], tfm.fit_dynamics(x[:fitted]), 12)
    assert_allclose(ahead[:, 0, 0], x[120:, 0, 0], rtol=0.2)


@pytest.mark.parametrize(("start", "series"), [(74, slice(None)), (90, slice(None)), (74, 0)])
def test_a_slump_that_is_over_does_not_spoil_the_forecast(start, series):
    random, times = rng(0), np.arange(132)[:, None]
    slump = np.ones((132, 10))
    slump.T[series, start : start + 24] = np.r_[0.5, 0.05, 0.05, np.linspace(0.1, 1, 21)]
    values = random.uniform(500, 5000, 10) * (1 + 0.003 * times)
    values *= (1 + 0.3 * np.sin(times * np.pi / 6)) * np.exp(random.normal(0, 0.02, (132, 10)))
    y = frame(values * slump, MONTHS)
    with named("slump"):
        ahead = tfm.forecast(y[:120], horizon=12)
    assert rmse(ahead, y[120:]) < 1.5 * rmse(last_season(values[:120], 12, 12), y[120:])


@pytest.mark.parametrize("dims", [(1,), (6, 5)])
@pytest.mark.parametrize("years", [3, 6])
def test_a_peak_that_recurs_is_no_outlier(dims, years):
    x = sales(12 * years + 12, dims)
    x.reshape(len(x), -1)[11::12, 0] *= 8
    y = frame(x.reshape(len(x), -1), MONTHS[: len(x)])
    for model in None, tfm.fit_dynamics(y[:-13]):
        ahead = tfm.forecast(y[:-12], model, 12)
        assert ahead.iloc[-1, 0] == pytest.approx(y.iloc[-1, 0], rel=0.2)


def test_a_peak_that_a_covariate_explains_is_no_outlier():
    offer = rng(0).random((132, 6, 5)) < 0.02
    offer[119, 1, 1] = offer[122, 0, 0] = True
    x = sales() * np.where(offer, 6, 1)
    for model in None, tfm.fit_dynamics(x[:108], covariates={"offer": offer}):
        ahead = tfm.forecast(x[:120], model, 12, covariates={"offer": offer})
        assert_allclose(ahead[offer[120:]], x[120:][offer[120:]], rtol=0.15)


def test_one_negative_value_leaves_the_other_series_alone():
    times = np.arange(132)[:, None]
    logs = 0.015 * times + 0.3 * np.sin(times * np.pi / 6) + 0.02 * rng(1).normal(size=(132, 20))
    x = rng(0).uniform(20, 500, 20) * np.exp(logs)
    past = x[:120].copy()
    clean = rmse(tfm.forecast(past, horizon=12)[:, 1:], x[120:, 1:])
    past[30, 0] = -1  # A refund.
    for robust in True, False:
        ahead = quietly(tfm.forecast, past, horizon=12, robust=robust)
        assert rmse(ahead[:, 1:], x[120:, 1:]) < 1.1 * clean


def test_a_fill_keeps_a_wild_value_and_does_not_use_it():
    x = sales()
    lost = rng(1).random(x.shape) < 0.15
    lost[50, 0, 0], lost[51, 0, 0] = False, True
    gappy = np.where(lost, np.nan, x)
    clean = rmse(tfm.impute(gappy)[lost], x[lost])
    gappy[50, 0, 0] = 9999
    with named(r"9999 at \(50, 0, 0\)"):
        filled = tfm.impute(gappy)
    assert filled[50, 0, 0] == 9999
    assert rmse(filled[lost], x[lost]) < 1.05 * clean
