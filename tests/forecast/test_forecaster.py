"""The `Forecaster` interface: a new kind needs no other change, and every kind keeps its terms."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from drift import Drift
from helpers import one_factor, persistent, rms, seeded, wave
from labelling import labelled
from torchtfm._evaluation.baselines import Naive, SeasonalMean
from torchtfm._forecast.ensemble import selection
from torchtfm._forecast.ensemble.candidates import CANDIDATES, Refitted, SeasonalARSpec
from torchtfm._forecast.ensemble.training import EnsembleConfig, Training
from torchtfm._forecast.forecaster import Forecaster, as_forecaster
from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import BoxCox


def history_of(x):
    return History.of(x, 0)


@pytest.fixture
def walks():
    drifts = torch.linspace(-1, 1, 12, dtype=torch.float64).view(4, 3)
    return (persistent(120, 4, 3, slope=0) + drifts).cumsum(0)


def test_a_new_forecaster_is_backtested(walks):
    scores = tfm.backtest(walks, Drift(), horizon=2, n_scored=40, level=0.9)
    drift = (walks[79] - walks[0]) / 79
    forecasts = torch.stack([walks[t - 1] + h * drift for t in range(80, 120, 2) for h in (1, 2)])
    assert scores.rmse["torchtfm"] == pytest.approx(rms(forecasts - walks[80:]))
    assert scores.coverage == pytest.approx(0.9, abs=0.04)


def test_a_new_forecaster_is_saved_and_loaded_and_takes_any_data(walks, tmp_path):
    tfm.save(Drift().refit(history_of(walks)), tmp_path / "drift.tfm")
    model = tfm.load(tmp_path / "drift.tfm")
    wanted = torch.stack([walks[-1] + h * (walks[-1] - walks[0]) / 119 for h in (1, 2, 3)])
    assert_close(tfm.forecast(walks, model, 3), wanted)
    assert_close(tfm.forecast(tfm.Chunked(walks.numpy()), model, 3), wanted)
    prediction = pickle.loads(pickle.dumps(tfm.predict(labelled(walks, "panel"), model, 3)))
    assert_close(prediction.mean.values, wanted)
    with pytest.raises(ValueError, match="covariates cannot be given with this model"):
        tfm.predict(walks, model, 3, covariates=torch.ones(123))


def test_one_line_makes_it_a_member_of_the_ensemble(walks, tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "CANDIDATES", [*CANDIDATES, Refitted(Drift())])
    model = tfm.fit_dynamics(walks)
    tfm.save(model, tmp_path / "model.tfm")
    assert b"tests.Drift" in (tmp_path / "model.tfm").read_bytes()
    wanted = tfm.predict(walks, model, 9).quantile([0.1, 0.5])
    for copy in (tfm.load(tmp_path / "model.tfm"), pickle.loads(pickle.dumps(model))):
        assert torch.equal(tfm.predict(walks, copy, 9).quantile([0.1, 0.5]), wanted)
    assert_close(tfm.forecast(walks.float(), model, 9), tfm.forecast(walks, model, 9).float())
    monkeypatch.undo()
    assert not torch.equal(tfm.forecast(walks, model, 9), tfm.forecast(walks, horizon=9))


@pytest.mark.parametrize("spec", [CANDIDATES[0], CANDIDATES[4], CANDIDATES[8]])
def test_a_members_quick_validation_equals_a_forecast_from_each_origin(spec):
    x = 9 + one_factor(240, 0.8, 0.3)[0] + wave(240, 6, 6, 5)
    history, config = history_of(x), EnsembleConfig((6, 5), (6,), (1, 2))
    box_cox = {spec.power: BoxCox.fit(history.values, spec.power, (6, 5), (6,))}
    member = spec.fit(Training(history, 200, config, box_cox))
    quick = member.rolling_forecasts(history, 40, (1, 3))
    slow = Forecaster.rolling_forecasts(member, history, 40, (1, 3))
    for step, found, wanted in zip((1, 3), quick, slow, strict=True):
        assert_close(found[:, step - 1 :], wanted[:, step - 1 :], rtol=0, atol=1e-4)


def member(history):
    box_cox = {0.5: BoxCox.fit(history.values, 0.5, history.dims, (6,))}
    config = EnsembleConfig(history.dims, (6,), None)
    return SeasonalARSpec(0.5, "levels").fit(Training(history, history.length, config, box_cox))


KINDS = {
    "no model": lambda history: as_forecaster(None),
    "ensemble": lambda history: as_forecaster(tfm.fit_dynamics(history.x)),
    "member": member,
    "tensor_ar": lambda history: as_forecaster(tfm.tensor_ar(history.x, seasons=6)),
    "factor VAR": lambda history: as_forecaster(tfm.hooi(history.x, 1, seasons=6)),
    "last season": lambda history: Naive("", 6).refit(history),
    "seasonal mean": lambda history: SeasonalMean("", 6).refit(history),
    "seasonal mean + AR(1)": lambda history: SeasonalMean("", 6, has_ar=True).refit(history),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_a_prediction_that_agrees_with_itself_and_covers(kind, device):
    x = (30 + one_factor(600, 0.6, 1.0)[0] + 2 * wave(600, 6, 6, 5)).to(device)
    history = history_of(x)
    forecaster = KINDS[kind](history.first(400))
    prediction = forecaster.predict(history.first(400), 8)
    assert isinstance(prediction, tfm.Prediction)
    assert repr(prediction) == "Prediction(horizon=8, dims=(6, 5))"
    assert_close(forecaster.forecast(history.first(400), 8), prediction.mean.flatten(1).T)
    paths, (low, high) = prediction.sample(2000, generator=seeded()), prediction.interval(0.8)
    inside = ((low < paths) & (paths < high)).double()
    assert_close(inside.mean(0), torch.full_like(low, 0.8), rtol=0, atol=0.04)
    again = pickle.loads(pickle.dumps(prediction))
    assert torch.equal(again.sample(2000, generator=seeded()), paths)
    fitted = forecaster.refit(history.first(400)) if kind == "no model" else forecaster
    bands = [fitted.predict(history.first(t), 8).interval(0.8) for t in range(400, 600, 8)]
    low, high = map(torch.cat, zip(*bands, strict=True))
    assert ((low < x[400:]) & (x[400:] < high)).double().mean() == pytest.approx(0.8, abs=0.04)


def test_prediction_is_abstract():
    with pytest.raises(TypeError, match="get one from predict"):
        tfm.Prediction()
