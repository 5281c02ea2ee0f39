import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from benchmarks.tasks.simple import simple_forecasts
from helpers import hide, one_factor, rms, seeded, wave


@pytest.fixture
def x(device):
    return (one_factor(200, 0.9, 0.3)[0] + 2 * wave(200, 12, 6, 5)).to(device)


def test_our_scores_are_those_of_a_loop_over_origins(x):
    x, known = hide(x, 0.1), torch.randn(210)
    scores = tfm.backtest(x, horizon=4, n_scored=22, level=0.8, covariates=known[:200])
    model = tfm.fit_dynamics(x[:178], covariates=known)
    blocks = [tfm.predict(x[:origin], model, 4, covariates=known) for origin in range(178, 200, 4)]
    errors = torch.cat([block.mean for block in blocks])[:22] - x[178:]
    low, high = torch.cat([block.quantile([0.1, 0.9]) for block in blocks], 1)[:, :22]
    inside = ((low <= x[178:]) & (x[178:] <= high)).to(x).where(~errors.isnan(), torch.nan)
    assert scores.rmse["torchtfm"] == pytest.approx(rms(errors[~errors.isnan()]))
    assert scores.mae["torchtfm"] == pytest.approx(errors.abs().nanmean().item())
    fourth = errors[3::4][~errors[3::4].isnan()]
    assert scores.rmse_by_step["torchtfm"][3].item() == pytest.approx(rms(fourth))
    assert scores.coverage == pytest.approx(inside.nanmean().item())
    assert_close(scores.coverage_by_step[1], inside[1::4].nanmean())


def test_simple_methods_score_as_a_separate_implementation_does(x):
    flat = x.flatten(1).cpu().numpy()
    errors = [rms(guess - flat[170:]) for guess in simple_forecasts(flat, (4, 12), 170, 15)]
    repeats = torch.cat([x[t - 12 : t].repeat(2, 1, 1)[:15] for t in (170, 185)])
    scores = tfm.backtest(x, horizon=15, n_scored=30, seasons=(4, 12)).rmse
    assert scores.pop("torchtfm") > 0
    assert scores == pytest.approx(
        {
            "last value": errors[2],
            "last season": rms(repeats - x[170:]),
            "seasonal mean": errors[6],
            "seasonal mean + AR(1)": errors[7],
        }
    )


def test_the_last_value_is_the_last_one_seen():
    x = torch.arange(30.0).view(-1, 1)
    x[26:29] = torch.nan
    assert tfm.backtest(x, n_scored=2, seasons=()).rmse["last value"] == 4


def test_the_future_reaches_no_forecast(x):
    """Only the first step is scored, so every later value is free to change."""
    changed = x.clone()
    changed[181:] = 100 * wave(19, 3, 6, 5)
    ours, other = (tfm.backtest(y, horizon=20, n_scored=20) for y in (x, changed))
    for name, errors in ours.rmse_by_step.items():
        assert other.rmse_by_step[name][0] == errors[0]
        assert other.rmse_by_step[name][1] > 10 * errors[1]
    assert other.coverage_by_step[0] == ours.coverage_by_step[0]


def test_the_table(x):
    scores = tfm.backtest(x, horizon=8)
    title, header, *rows = str(scores).splitlines()
    assert title == "The last 40 time points, forecast 8 at a time, with seasons=(12,)"
    assert header.split("  ")[-1] == "step 8"
    assert [row.split("  ")[0] for row in rows] == [*scores.rmse, "in our 95% interval"]
    ratio = scores.rmse["torchtfm"] / scores.rmse["last value"]
    assert rows[1].split()[3:5] == [f"{scores.rmse['last value']:#.4g}", f"{ratio:.2f}"]


def test_a_series_that_starts_after_the_fit_is_not_scored(x):
    x[:190, 0, 0] = torch.nan
    x[190:, 0, 0] = 1e3
    with pytest.warns(UserWarning, match="never observed"):
        assert max(tfm.backtest(x, n_scored=10).rmse.values()) < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_scored": 195}, "too short: x has 200 time points, the last 195"),
        ({"horizon": 5, "n_scored": 4}, "at least the horizon"),
        ({"level": 90}, "level must be a share"),
        ({"covariates": torch.ones(199)}, "need 200 time points"),
        ({"n_scored": 2}, "nothing to score"),
    ],
)
def test_bad_arguments(options, message, x):
    x[-2:] = torch.nan
    with pytest.raises(ValueError, match=message):
        tfm.backtest(x, **options)


@pytest.mark.parametrize(
    "fit",
    [
        lambda x: tfm.fit_dynamics(x, seasons=6, lags=2),
        lambda x: tfm.tensor_ar(x, 2, seasons=12),
        lambda x: tfm.hooi(x, (2, 1), seasons=12, standardize=True),
        lambda x: tfm.fit(x, "ratio", method="tipup", center=False),
    ],
)
def test_a_model_is_fitted_again_with_its_settings_and_never_sees_the_scored_times(fit, x):
    scores = tfm.backtest(x, fit(100 * x.flip(0)), horizon=5, n_scored=20)
    model = fit(x[:180])
    forecasts = torch.cat([tfm.forecast(x[:origin], model, 5) for origin in range(180, 200, 5)])
    assert scores.rmse["torchtfm"] == pytest.approx(rms(forecasts - x[180:]))
    assert scores.seasons == model.seasons


def test_a_model_that_does_not_suit_is_refused(x):
    for model, options, message in [
        (tfm.fit_dynamics(x, covariates=torch.randn(200)), {}, "so pass covariates="),
        (tfm.fit_dynamics(x), {"seasons": 4}, "seasons cannot be given with a fitted Dynamics"),
        (tfm.hosvd(x, 1), {"covariates": torch.randn(200)}, "covariates cannot be given"),
        (tfm.hosvd(x.mT, 1), {}, r"must have shape \(T, 5, 6\)"),
        (tfm.hosvd(x.view(2, 100, 6, 5), 1, batch_dims=1), {}, "is a batch"),
    ]:
        with pytest.raises(ValueError, match=message):
            tfm.backtest(x, model, **options)


@pytest.mark.filterwarnings("ignore:the autoregression is not stationary")
@pytest.mark.parametrize(
    "fit",
    [
        lambda x, **own: tfm.tensor_ar(x, **(own and {"max_iter": 1, "tol": 0})),
        lambda x, **own: tfm.state_space(x, 1, **(own and {"max_iter": 1})),
        lambda x, **own: tfm.itipup(x, 1, **(own and {"lags": np.int64(3), "max_iter": 1})),
        lambda x, **own: tfm.truncated(x, 1, **(own and {"threshold": 0.5})),
        lambda x, **own: tfm.max_ratio(
            x, 1, generator=seeded(), **(own and {"subset_size": [1, 2]})
        ),
    ],
    ids=["tensor_ar", "state_space", "itipup", "truncated", "max_ratio"],
)
def test_a_refit_keeps_the_estimators_own_settings(fit, x, tmp_path):
    tfm.save(fit(x, changed=True), tmp_path / "model")
    found = tfm.backtest(x, tfm.load(tmp_path / "model"), n_scored=1).forecasts["torchtfm"]
    wanted = tfm.forecast(x[:-1], fit(x[:-1], changed=True), 1)
    torch.testing.assert_close(found.to(wanted), wanted)
    assert not torch.allclose(wanted, tfm.forecast(x[:-1], fit(x[:-1]), 1))
