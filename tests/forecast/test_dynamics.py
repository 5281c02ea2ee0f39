"""`fit_dynamics`, and the mean that `forecast` gives with it."""

import statistics

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.made_up import FORECAST_PANELS
from benchmarks.tasks.ours import our_forecasts
from helpers import hide, one_factor, persistent, rms, seeded, wave


@pytest.fixture(scope="module")
def series(device):
    return (one_factor(240, 0.9, 0.3)[0] + 2 * wave(240, 12, 6, 5)).to(device)


@pytest.fixture(scope="module")
def model(series):
    return tfm.fit_dynamics(series[:200])


def test_an_autoregression_is_forecast_as_its_true_slope_would():
    x = persistent(1500, 4, 3, slope=0.8)
    best = 0.8 ** torch.arange(1, 6.0).view(-1, 1, 1) * x[-1]
    assert rms(tfm.forecast(x, horizon=5) - best) < 0.1


def test_other_series_show_the_factor_behind_the_noise():
    x, common = one_factor(700, 0.95, 1.5)
    model = tfm.fit_dynamics(x[:600])
    ahead = torch.cat([tfm.forecast(x[:time], model, 1) for time in range(600, 700)])
    # The Kalman filter's error is 0.38 from all series, and 0.65 from one.
    assert rms(ahead - common[600:]) < 0.48


def test_no_signal_is_invented():
    x = persistent(300, 10, 10, slope=0)
    assert rms(tfm.forecast(x, horizon=12)) < 0.14  # Which adds 1% to the error.


@pytest.mark.parametrize("panel", FORECAST_PANELS)
def test_against_the_best_simple_method(panel):
    tasks = [FORECAST_PANELS[panel](np.random.default_rng(seed)) for seed in (200, 201)]
    ratios = [task.error(our_forecasts(task)[0]) / task.simple_error() for task in tasks]
    assert max(ratios) < 1
    assert statistics.geometric_mean(ratios) < 0.92


def test_growth_and_a_growing_season_go_on():
    months = torch.arange(144.0).view(-1, 1)
    truth = (0.01 * months + 0.3 * wave(144, 12, 5)).exp() * torch.logspace(0, 4, 5)
    x = truth * (1 + 0.01 * persistent(144, 5, slope=0))
    assert_close(tfm.forecast(x[:132], horizon=12), truth[132:], rtol=0.03, atol=0)


def test_a_new_level_is_followed():
    x = (0.2 * persistent(400, 8, slope=0)).cumsum(0) + wave(400, 10, 8)
    model = tfm.fit_dynamics(x[:350], 10)
    shifted = torch.cat([x[:350], x[350:] + 30])
    assert rms(tfm.forecast(shifted, model, 20) - tfm.forecast(x, model, 20) - 30) < 3


def test_small_series_are_forecast_well_beside_large_ones():
    x, scales = persistent(600, 8, slope=0.9), torch.logspace(-4, 4, 8)
    assert rms(tfm.forecast(x * scales, horizon=1)[0] / scales - 0.9 * x[-1]) < 0.15


def test_counts_are_neither_negative_nor_biased():
    rates = (2 * wave(480, 24, 6, 5) - 1).exp()
    prediction = tfm.predict(torch.poisson(rates).long(), horizon=48)
    assert min(prediction.quantile(0.001).min(), prediction.sample(20).min()) == 0
    assert prediction.mean.min() >= 0
    assert prediction.mean.mean().item() == pytest.approx(rates.mean().item(), rel=0.05)


def test_a_holiday_known_in_advance(series):
    holidays = torch.rand(240, generator=seeded()) < 0.1
    holidays[230:] = torch.arange(10) == 4
    effects = torch.linspace(2, 5, 30).view(6, 5).to(series)
    x = series + holidays.view(-1, 1, 1).to(series) * effects
    ahead = tfm.forecast(x[:230], horizon=10, covariates=holidays)
    assert rms(ahead - tfm.forecast(series[:230], horizon=10) - (x - series)[230:]) < 0.25


def test_given_lags_are_the_only_ones():
    x = persistent(80, 5, 6, slope=0.9).flatten(0, 1)  # Each value recalls the fifth before it.
    model = tfm.fit_dynamics(x, (), [5])
    assert model.lags == (5,)
    assert rms(tfm.forecast(x, model, 5) - 0.9 * x[-5:]) < 0.2


def test_one_call_is_a_fit_and_a_forecast(series, model):
    assert repr(model) == "Dynamics(dims=(6, 5), seasons=(12,))"
    assert torch.equal(tfm.forecast(series[:200], horizon=7), tfm.forecast(series[:200], model, 7))
    assert_close(
        tfm.forecast(series, model, 30)[:7], tfm.forecast(series, model, 7), atol=1e-4, rtol=0
    )


def test_only_the_end_is_read_and_an_offset_gives_its_phase(series, model):
    long = series.repeat(10, 1, 1)
    wanted = tfm.forecast(long, model, 5)
    assert torch.equal(tfm.forecast(long[1805:], model, 5, offset=1805), wanted)
    long[:1800] = torch.inf
    assert torch.equal(tfm.forecast(long, model, 5), wanted)


def test_covariates_past_the_horizon_are_not_read(series):
    known = torch.randn(240)
    changed = torch.cat([known[:203], torch.full((37,), torch.nan)])
    ahead, other = (tfm.forecast(series[:200], horizon=3, covariates=c) for c in (known, changed))
    assert torch.equal(ahead, other)


def test_gaps_in_the_history_cost_little(series):
    gappy = hide(series[:200], 0.2)
    gappy[:37] = gappy[90:100] = gappy[:80, 2] = torch.nan
    gappy[-3:] = series[197:200]
    assert rms(tfm.forecast(gappy, horizon=6) - tfm.forecast(series[:200], horizon=6)) < 0.25


@pytest.mark.parametrize("empty", [1, 50])
def test_empty_last_rows_are_further_steps(empty, series, model):
    padded = torch.cat([series, torch.full_like(series[:empty], torch.nan)])
    ours, wanted = tfm.predict(padded, model, 2), tfm.predict(series, model, empty + 2)
    assert torch.equal(ours.mean, wanted.mean[empty:])
    assert torch.equal(ours.quantile(0.9), wanted.quantile(0.9)[empty:])


@pytest.mark.parametrize("n_late", [1, 5])
def test_late_series_follow_those_that_have_reported(n_late, series, model):
    moved = series.clone()
    moved[-3:] += 3 * torch.linspace(0.6, 1.4, 6).to(series)[:, None]
    wanted = tfm.predict(moved, model, 1)
    moved[-3:, -n_late:] = torch.nan
    ours = tfm.predict(moved, model, 1)
    assert rms((ours.mean - wanted.mean)[0, -n_late:]) < 0.8
    assert rms((tfm.forecast(moved[:-3], model, 4)[3] - wanted.mean)[0, -n_late:]) > 2


def test_constant_and_unseen_series(series):
    x = series.clone()
    x[:, 0, 0], x[:, 1, 1] = 7, torch.nan
    with pytest.warns(UserWarning, match=r"never observed.*\(1, 1\)"):
        prediction = tfm.predict(x, horizon=3)
    assert prediction.quantile([0.1, 0.9])[..., 0, 0].unique().tolist() == [7]
    assert prediction.sample(2).isfinite().all()
    assert tfm.forecast(torch.full((20, 3), -2.5), horizon=2).unique().tolist() == [-2.5]


def test_a_positive_series_may_turn_negative(series):
    positive = (0.3 * series).exp()
    ahead = tfm.forecast(positive - 5, tfm.fit_dynamics(positive), 1)
    assert ahead.isfinite().all()
    assert ahead.mean() < 0


def test_the_momentum_of_a_last_shock_dies_out():
    x = one_factor(40, 0.9, 0.2)[0]
    x[-2:] += torch.tensor([3, 8]).view(-1, 1, 1)
    ahead = tfm.forecast(x, horizon=2000, robust=False)
    assert ahead.abs().max() < 5 * x.abs().max()
    assert_close(ahead[-1], ahead[1000], rtol=0.01, atol=0)


def test_a_forecast_far_outside_the_history_is_named(series):
    known = torch.randn(243)
    x = series + known[:240, None, None].to(series)
    known[241] = 1e4
    with (
        pytest.warns(UserWarning, match="from step 2 on, and may be exploding"),
        pytest.warns(UserWarning, match="covariate 0 leaves the range"),
    ):
        tfm.forecast(x, horizon=3, covariates=known)


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e30, 0), (1, -1e9)])
def test_units_do_not_matter(scale, shift, series, model):
    ours, wanted = (
        tfm.predict(series[:200] * scale + shift, horizon=4),
        tfm.predict(series[:200], model, 4),
    )
    assert_close((ours.mean - shift) / scale, wanted.mean, rtol=0, atol=1e-3)
    assert_close((ours.quantile(0.9) - shift) / scale, wanted.quantile(0.9), rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*never observed")
@given(
    length=st.integers(10, 40),
    dims=st.lists(st.integers(1, 4), min_size=1, max_size=3),
    seasons=st.sampled_from(["auto", 2, 4, (2, 3)]),
    share=st.sampled_from([0, 0.1]),
    form=st.sampled_from([torch.clone, torch.exp, torch.round, torch.relu]),
)
def test_small_input_gives_finite_ordered_results(length, dims, seasons, share, form):
    x = hide(form(persistent(length, *dims, slope=0.5)), share)
    prediction = tfm.predict(x, horizon=5, seasons=seasons)
    low, high = prediction.interval()
    assert low.shape == prediction.mean.shape == (5, *dims)
    assert torch.stack([low, high, prediction.mean, *prediction.sample(1)]).isfinite().all()
    assert (low <= high).all()


def test_dtypes_and_containers(series, model):
    wanted, before = tfm.forecast(series, model, 2), series.clone()
    assert_close(tfm.forecast(series.cpu().numpy(), model, 2), wanted.cpu())
    assert_close(tfm.forecast(series.float(), model, 2), wanted.float())
    assert_close(tfm.forecast(series, model.to(torch.float32), 2), wanted, rtol=0, atol=1e-5)
    assert tfm.forecast(series.half(), horizon=2).dtype == torch.float32
    assert not tfm.forecast(series.clone().requires_grad_(), model, 2).requires_grad
    assert torch.equal(series, before)


def test_the_callers_settings_change_nothing(series):
    x, known = hide(series.float().exp(), 0.1), torch.randn(250)

    def run():
        prediction = tfm.predict(x, horizon=3, covariates=known)
        scores = tfm.backtest(x, n_scored=2)
        return prediction.interval(), prediction.sample(2, generator=seeded()), scores.rmse

    wanted, state = run(), torch.get_rng_state()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.autocast(x.device.type), torch.inference_mode():
            results = run()
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(results, wanted, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)


def test_progress(series, capfd):
    tfm.forecast(series, horizon=1, progress=True)
    assert "fit_dynamics" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("length", "options", "error", "message"),
    [
        (7, {}, ValueError, "too short: it has 7 time points"),
        (20, {"seasons": 12}, ValueError, "too short for a season of 12"),
        (20, {"lags": 11}, ValueError, "too short for more"),
        (99, {"seasons": None}, ValueError, r"or \(\) for none, but is None"),
        (99, {"lags": "all"}, ValueError, "lags must be 'auto'"),
        (99, {"horizon": None}, TypeError, "horizon is missing"),
        (99, {"horizon": 0}, ValueError, "horizon must be at least 1"),
        (99, {"model": 3}, TypeError, "did you mean horizon=3"),
        (99, {"ridge": 1}, ValueError, "ridge is for a FactorModel"),
        (99, {"offset": 1}, ValueError, "no model is given"),
        (99, {"covariates": torch.ones(100)}, ValueError, "end of the horizon.*102.*have 100"),
        (99, {"covariates": torch.ones(102, 6, 5)}, ValueError, "all series share them"),
        (99, {"covariates": torch.ones(102) / 0}, ValueError, "covariates must be finite"),
    ],
)
def test_bad_arguments(length, options, error, message, series):
    with pytest.raises(error, match=message):
        tfm.forecast(series[:length], **{"horizon": 3, **options})


def test_a_grid_that_is_finer_than_the_data(series):
    x = series.clone()
    x[::2] = torch.nan
    with pytest.raises(ValueError, match="two time points in a row"):
        tfm.fit_dynamics(x)


def test_data_that_do_not_suit_the_model(series, model):
    for x, message in [
        (series.mT, r"the model has the dimensions \(6, 5\)"),
        (series[:5], "too short: x has 5 time points"),
        (series * torch.nan, "no observed cell"),
        (series / 0, "x must be finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            tfm.forecast(x, model, 1)
    with pytest.raises(ValueError, match="seasons cannot be given with a fitted Dynamics"):
        tfm.forecast(series, model, 1, seasons=4)
    with pytest.raises(ValueError, match="fitted with 0 covariates, but 1 are given"):
        tfm.forecast(series, model, 1, covariates=torch.ones(241))
    with pytest.raises(ValueError, match="so pass covariates="):
        tfm.forecast(series, tfm.fit_dynamics(series, covariates=torch.randn(240)), 1)
    with pytest.raises(ValueError, match=r"x must have shape \(T, "):
        tfm.forecast(tfm.Chunked(series[..., :1]), model, 1)
    with pytest.raises(
        TypeError, match="a FactorModel, a Dynamics, a TensorAR, a StateSpace or None, but is a"
    ):
        tfm.predict(series, tfm.cp(series, 1), 1)
