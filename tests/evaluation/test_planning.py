"""The backtest's refits, rivals, scaled scores and table, against literal formulas."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, wave
from labelling import labelled, months

X = hide(10 + one_factor(84, 0.8, 0.3)[0] + 2 * wave(84, 12, 6, 5), 0.05)
ORIGINS, LEVELS = (72, 76, 80), np.arange(1, 10) / 10
OPTIONS = {"horizon": 4, "windows": 3, "seasons": 12}


def climate(history, horizon, covariates, levels):
    return history.nanquantile(levels, 0)[:, None].expand(-1, horizon, -1, -1)


@pytest.fixture(scope="module")
def result():
    return tfm.backtest(labelled(X, "array"), rivals={"climate": climate}, **OPTIONS)


def test_each_window_has_a_fit_of_its_own(result):
    blocks = [tfm.predict(labelled(X[:end], "panel"), horizon=4, seasons=12) for end in ORIGINS]
    assert_close(result.forecasts["torchtfm"], torch.cat([one.mean.values for one in blocks]))
    lows = torch.cat([one.quantile(0.1).values for one in blocks])
    assert_close(result.deciles["torchtfm"][0], lows)


def test_the_scores_are_those_of_their_formulas(result):
    x = X.numpy()
    truth = np.stack([x[end : end + 4] for end in ORIGINS])
    scales = np.stack([np.nanmean(np.abs(x[12:end] - x[: end - 12]), 0) for end in ORIGINS])[
        :, None
    ]
    deciles = np.stack([np.nanquantile(x[:end], LEVELS, 0) for end in ORIGINS], 1)[:, :, None]
    errors, levels = deciles.mean(0) - truth, LEVELS.reshape(-1, 1, 1, 1, 1)
    pinball = 2 * ((truth - deciles) * (levels - (truth < deciles))).mean(0)

    def scores(axes):
        return {
            "sql": np.nanmean(pinball / scales, axes),
            "mase": np.nanmean(np.abs(errors) / scales, axes),
            "wape": np.nansum(np.abs(errors), axes) / np.nansum(np.abs(truth), axes),
            "bias": np.nansum(errors, axes) / np.nansum(np.abs(truth), axes),
        }

    for name, wanted in scores(None).items():
        assert getattr(result, name)["climate"] == pytest.approx(wanted)
        np.testing.assert_allclose(result.by_step[name]["climate"], scores((0, 2, 3))[name])
        np.testing.assert_allclose(result.by_series[name]["climate"], scores((0, 1))[name])
    assert result.sql["torchtfm"] < min(result.sql["climate"], result.sql["last value"])
    assert all(word in repr(result) for word in ("SQL", "MASE", "WAPE", "bias", "climate"))


def test_the_table_has_every_forecast_under_the_users_labels(result):
    frame = pickle.loads(pickle.dumps(result)).to_frame([0.1])
    assert list(frame)[:8] == [
        *("origin", "step", "time", "shop", "size"),
        *("actual", "torchtfm", "climate"),
    ]
    assert len(frame) == 12 * 30
    row = frame.set_index(["time", "shop", "size"]).loc[months(84)[78], "s7", 48]
    assert (row["origin"], row["step"], row["actual"]) == (months(84)[75], 3, X[78, 1, 2])
    assert row["torchtfm"] == result.forecasts["torchtfm"][6, 1, 2]
    assert row["climate q0.1"] == pytest.approx(X[:76, 1, 2].nanquantile(0.1))


@pytest.mark.parametrize("how", [{"windows": 3}, {"n_scored": 12}])
def test_no_forecast_sees_past_its_origin(how):
    changed = torch.cat([X[:76], X[76:] + 1])
    first, second = (
        tfm.backtest(x, horizon=4, seasons=12, **how).to_frame([0.9]) for x in (X, changed)
    )
    is_same = (first == second)[["torchtfm", "torchtfm q0.9"]].all(axis=1)
    assert is_same.tolist() == (first["origin"] < 76).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"windows": 2, "n_scored": 4}, "pass only one"),
        ({"windows": 0}, "windows"),
        ({"windows": 90}, "too short"),
        ({"rivals": {"mean": climate}}, "rival 'mean' needs another name"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tfm.backtest(X, **options)
