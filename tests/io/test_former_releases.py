"""What earlier releases saved or pickled opens whole."""

import dataclasses
import datetime
import operator
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from building import run_python
from helpers import seeded
from stored import DATA, DYNAMICS_2, DYNAMICS_3, VERSION_1, VERSION_2, VERSION_3, plain

# The fixtures hold a transformer from the scikit-learn of their day.
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture
def results():
    return torch.load(DATA / "version3-results.pt", weights_only=False)


def test_version_1_opens_whole():
    def doubles(*arrays):
        return tuple((array, torch.float64) for array in arrays)

    assert plain(tfm.load(VERSION_1)) == {
        "loadings": doubles([[0.6], [0.8]], [[1, 0], [0, 1], [0, 0]]),
        "mean": ([[0, 1, 2], [3, 4, 5]], torch.float64),
        "scale": ([[2, 2, 2], [2, 2, 2]], torch.float64),
        "cycles": (),
        "eigenvalues": doubles([5, 1], [3, 2, 1]),
        "method": "iterative_projection",
        "converged": False,
        "n_iter": 7,
        "cycle": 2,
        "rank_estimate": {
            "rank": (1, 2),
            "rule": "bootstrap",
            "spectra": doubles([1.75, 0.25], [1.5, 1.25, 0.25]),
            "thresholds": (1.5, 1.125),
            "votes": (([0, 50, 0], torch.int64), ([0, 10, 40], torch.int64)),
            "path": ((1, 1), (1, 2)),
        },
        "modes": None,
        "labels": None,
    }


def test_pickles_of_version_1_open_whole():
    stored = torch.load(VERSION_1.with_suffix(".pt"), weights_only=False)
    assert plain(stored["model"]) == plain(tfm.load(VERSION_1))
    assert plain(stored["panel"]) == {
        "values": (np.arange(12).reshape(2, 2, 3).tolist(), torch.float64),
        "times": (datetime.date(2024, 1, 31), datetime.date(2024, 2, 29)),
        "labels": (("A", "B"), (1, 2, 3)),
        "modes": ("shop", "size"),
        "title": "Sales",
    }
    assert (stored["simulation"].x.tolist(), stored["simulation"].rank) == ([[7], [7]], (1,))
    assert repr(stored["chunked"]) == "Chunked(shape=(2, 2, 3), memory=4096)"
    assert len(stored["names"]) == 43
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}


def test_version_2_opens_whole():
    cycle = [[[1, 1, 1], [2, 2, 2]], [[-1, -1, -1], [-2, -2, -2]]]
    wanted = {**plain(tfm.load(VERSION_1)), "cycles": ((cycle, torch.float64),)}
    stored = torch.load(VERSION_2.with_suffix(".pt"), weights_only=False)
    assert plain(tfm.load(VERSION_2)) == plain(stored["model"]) == wanted
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}
    x, known = stored["x"], stored["covariates"]
    for dynamics in (tfm.load(DYNAMICS_2), stored["dynamics"]):
        assert repr(dynamics) == "Dynamics(dims=(2, 3), seasons=(4,), n_covariates=1)"
        prediction = tfm.predict(x, dynamics, 3, covariates=known)
        assert_close(prediction.mean, stored["mean"], rtol=1e-5, atol=0)
        assert_close(prediction.interval(0.9), stored["interval"], rtol=1e-5, atol=0)
    assert_close(stored["prediction"].interval(0.9), stored["interval"], rtol=1e-5, atol=0)
    assert str(stored["backtest"]) == stored["table"]


def assert_phase_comes_from_the_times(model, x):
    later = dataclasses.replace(x, values=x.values[1:], times=x.times[1:])
    factors = tfm.transform(later, model).values
    assert_close(factors, tfm.transform(x, model).values[1:])
    assert_close(factors, tfm.transform(x.values[1:], model, offset=6))  # From January 2020.


def test_version_3_opens_whole():
    labels = ("Malé", "<b>"), (1, datetime.date(2024, 2, 29), (2.5, "x"))
    added = {"modes": ("shop", 7), "labels": labels}
    stored = torch.load(VERSION_3.with_suffix(".pt"), weights_only=False)
    assert (
        plain(tfm.load(VERSION_3)) == plain(stored["model"]) == plain(tfm.load(VERSION_2)) | added
    )
    for model in (tfm.load(VERSION_3), stored["model"]):
        assert_phase_comes_from_the_times(model, stored["x"])
    assert stored["names"] == {"summary": tfm.summary, "Summary": tfm.Summary}
    assert str(stored["summary"]) == str(tfm.summary(stored["x"], stored["model"]))
    x, known, wanted = stored["x"], stored["covariates"], stored["interval"]
    predictions = [stored["prediction"]]
    for dynamics in (tfm.load(DYNAMICS_3), stored["dynamics"]):
        assert (dynamics.modes, dynamics.labels) == (("shop", 7), labels)
        predictions.append(tfm.predict(x, dynamics, 3, covariates=known))
    for prediction in predictions:
        assert prediction.mean.times == ("2024-01", "2024-02", "2024-03")
        assert_close(
            [bound.values for bound in prediction.interval(0.9)], wanted, rtol=1e-5, atol=0
        )


@pytest.mark.parametrize("kind", ["cp", "tensor-ar", "errors"])
def test_the_further_kinds_of_version_3_open_whole(kind, tmp_path):
    stored = torch.load(DATA / "version3-further.pt", weights_only=False)
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}
    model = tfm.load(DATA / f"version3-{kind}.tfm")
    tfm.save(model, tmp_path / "again")
    assert plain(model) == plain(stored[kind]) == plain(tfm.load(tmp_path / "again"))
    assert plain(model.to(torch.float32)) != plain(model)
    if kind == "tensor-ar":
        for prediction in (stored["prediction"], tfm.predict(stored["x"], model, 3)):
            assert_close([bound.values for bound in prediction.interval()], stored["interval"])
    elif kind == "cp":
        assert_close(tfm.transform(stored["x"], model).values, stored["factors"])
    else:
        assert_close(model.interval(), stored["loading interval"])


def assert_answers(prediction, wanted):
    def bare(value):
        if isinstance(value, tuple):
            return torch.stack([panel.values for panel in value])
        return value.values if isinstance(value, tfm.Panel) else value

    found = {
        "mean": bare(prediction.mean),
        "quantiles": bare(prediction.quantile([0.1, 0.8])),
        "paths": bare(prediction.sample(2, generator=seeded())),
    }
    assert isinstance(prediction, tfm.Prediction)
    assert repr(prediction) == "Prediction(horizon=3, dims=(3, 2))"
    assert_close(found, wanted, rtol=1e-5, atol=0)


@pytest.mark.parametrize("state", ["", ", used", ", labelled"])
@pytest.mark.parametrize("kind", ["ensemble", "tensor_ar"])
def test_predictions_of_version_3_open_whole(kind, state, results):
    assert_answers(results["predictions"][kind + state], results["answers"][kind])


def test_a_prediction_in_the_oldest_pickle_protocol_opens_whole(results):
    prediction = pickle.loads((DATA / "version3-protocol0.pkl").read_bytes())
    assert_answers(prediction, results["answers"]["tensor_ar"])


def test_an_ensemble_of_version_3_forecasts_a_ragged_edge_as_it_did(results):
    x, known = results["ragged"], results["covariates"]
    prediction = tfm.predict(x, results["dynamics"], 3, covariates=known)
    assert_answers(prediction, results["answers"]["ensemble"])


def test_the_other_results_of_version_3_open_whole(results):
    assert {kind: str(one) for kind, one in results["backtests"].items()} == results["tables"]
    assert results["rank_estimate"].rank == results["simulation"].rank == (1, 1)
    assert_close(results["residuals"][:], results["residual_values"])
    assert isinstance(results["sharded"], tfm.Sharded)
    features = results["transformer"].transform(results["simulation"].x)
    assert_close(torch.from_numpy(features), results["features"])


def test_pickles_by_schema_open_whole():
    stored = torch.load(DATA / "version3-schemas.pt", weights_only=False)
    assert len(stored["predictions"]) == 5
    for kind, prediction in stored["predictions"].items():
        assert_answers(prediction, stored["answers"][kind])
    assert_close(stored["residuals"][:], stored["residual_values"])
    assert isinstance(stored["sharded"], tfm.Sharded)
    for model, wanted in zip(stored["models"], stored["forecasts"], strict=True):
        assert_close(tfm.forecast(stored["later"], model, 3).values, wanted, rtol=1e-5, atol=0)


def test_a_class_that_was_allowed_still_loads_with_weights_only(tmp_path):
    former = b"ctorchtfm._model\nRankEstimate\n"
    with zipfile.ZipFile(tmp_path / "old.pt", "w") as old:
        torch.save(tfm.RankEstimate(rank=(1,), rule="ic", spectra=()), tmp_path / "new.pt")
        with zipfile.ZipFile(tmp_path / "new.pt") as new:
            for name in new.namelist():
                old.writestr(name, new.read(name).replace(b"ctorchtfm\nRankEstimate\n", former))
    assert former in (tmp_path / "old.pt").read_bytes()
    with torch.serialization.safe_globals([tfm.RankEstimate]):
        assert torch.load(tmp_path / "old.pt", weights_only=True).rule == "ic"


def test_every_function_and_class_of_version_3_opens(results):
    assert len(results["names"]) == 67
    for name, value in results["names"].items():
        assert value is operator.attrgetter(name.removeprefix("torchtfm."))(tfm)


def test_a_pickled_function_opens_before_torchtfm_is_imported():
    script = (
        "import pickle; print(pickle.loads(b'ctorchtfm._features.rolling\\nrolling_factors\\n.'))"
    )
    assert "function rolling_factors" in run_python("-c", script).stdout


def answers(prediction):
    quantiles = (panel.values for panel in prediction.quantile([0.1, 0.9]))
    return torch.stack([prediction.mean.values, *quantiles])


def test_models_of_version_3_still_count_hours_across_a_clock_change():
    stored = torch.load(DATA / "version3-clock.pt", weights_only=False)
    known = stored["heat"], None, None
    for model, heat, wanted in zip(stored["models"], known, stored["answers"], strict=True):
        found = tfm.predict(stored["x"], model, 12, covariates=heat)
        assert_close(answers(found), wanted, rtol=1e-5, atol=0)
    assert_close(
        stored["models"][0].effects[0], torch.full((2, 2), 5.0).double(), rtol=0.05, atol=0
    )


def test_version_4_opens_whole():
    stored = torch.load(DATA / "version4.pt", weights_only=False)
    x, close = stored["x"], {"rtol": 1e-4, "atol": 0}
    assert_close(answers(stored["prediction"]), stored["answers"], **close)
    for model in (
        stored["dynamics"],
        stored["summary"].model,
        tfm.load(DATA / "version4-dynamics.tfm"),
    ):
        assert_close(answers(tfm.predict(x, model, 20)), stored["answers"], **close)
        assert torch.equal(model.effects["price"], stored["price"])
        assert list(model.effects["sky"]) == ["rain.", "snow", "sun"]
    for model in (stored["model"], tfm.load(DATA / "version4.tfm")):
        assert model.seasons == (7, 30.44)
        assert_close(answers(tfm.predict(x, model, 20)), stored["factor answers"], **close)
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}


def test_version_5_opens_whole():
    stored, close = torch.load(DATA / "version5.pt", weights_only=False), {"rtol": 1e-4, "atol": 0}
    assert_close(answers(stored["prediction"]), stored["answers"], **close)
    assert_close(answers(stored["total"]), stored["total answers"], rtol=0.01, atol=0)
    assert list(stored["total"].to_frame()) == ["month", "shop", "units"]
    for model in stored["dynamics"], tfm.load(DATA / "version5-dynamics.tfm"):
        with pytest.warns(tfm.OutlierWarning, match="9999"):
            ahead = tfm.predict(stored["x"], model, 4, bounds=(0, 130))
        assert_close(answers(ahead), stored["answers"], **close)
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}


def test_the_pipelines_of_version_5_open_whole():
    stored = torch.load(DATA / "version5-pipelines.pt", weights_only=False)
    x, close = stored["x"], {"rtol": 1e-4, "atol": 1e-6}
    for model in stored["model"], tfm.load(DATA / "version5-features.tfm"):
        assert (model.names, model.modes) == (("outlook_gdp",), ("shop", "size"))
        assert_close(tfm.transform(x, model).values, stored["features"], **close)
    assert_close(tfm.forecast(x, tfm.load(stored["state"]), 3).values, stored["forecast"], **close)
    assert_close(stored["windows"].quantile([0.1, 0.9]), stored["window quantiles"], **close)
    assert_close(answers(stored["pooled"]), stored["pooled answers"], **close)
    assert list(stored["pooled"].weights) == ["torchtfm", "last"]
    assert stored["backtest"].to_frame(0.1).to_csv() == stored["table"]
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}


def test_the_tiles_of_version_5_open_whole():
    stored = torch.load(DATA / "version5-tiles.pt", weights_only=False)
    models = stored["model"], tfm.load(DATA / "version5-tiles.tfm")
    for ahead in stored["prediction"], *(tfm.predict(stored["x"], model, 3) for model in models):
        assert_close(answers(ahead), stored["answers"], rtol=1e-4, atol=0)


def test_the_state_space_of_version_5_opens_whole():
    stored = torch.load(DATA / "version5-state-space.pt", weights_only=False)
    (old, new), story, close = stored["vintages"], stored["news"], {"rtol": 1e-6, "atol": 0}
    assert_close(answers(stored["prediction"]), stored["answers"], **close)
    assert (repr(story), story.to_frame().to_csv()) == stored["tables"]
    for model in stored["model"], tfm.load(DATA / "version5-state-space.tfm"):
        assert (model.structure, model.wild_times, list(model.aggregated)) == (
            "kronecker",
            (20,),
            [3],
        )
        ahead = tfm.predict(new, model, 4, scenario={("DE", "ip"): [0.5]})
        assert_close(answers(ahead), stored["answers"], **close)
        assert_close(tfm.news(old, new, model, story.target).impacts.values, story.impacts.values)
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}


def test_the_structural_results_of_version_5_open_whole():
    stored = torch.load(DATA / "version5-structure.pt", weights_only=False)
    results = stored["results"]
    assert {name: repr(result) for name, result in results.items()} == stored["texts"]
    assert_close(results["responses"].interval(), stored["bands"], rtol=1e-6, atol=1e-9)
    for name in ("tensor-ar", "coefficient-errors", "main-effects", "cp"):
        assert plain(tfm.load(DATA / f"version5-{name}.tfm")) == plain(results[name])
    assert stored["names"] == {name: getattr(tfm, name) for name in stored["names"]}


def test_a_tensor_ar_of_version_3_has_responses():
    model = tfm.load(DATA / "version3-tensor-ar.tfm")
    assert (model.series_correlations, model.n_times, model.bic) == (None, None, ())
    own = tfm.responses(model, 2).values[0].diagonal().view(model.dims)
    assert_close(own, model.noise_scale * (1 if model.scale is None else model.scale))


def test_a_model_of_half_months_still_takes_them_in_their_phase():
    times = pd.DatetimeIndex(pd.date_range("2019", periods=62, freq="SMS"), freq=None)
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 4)), times[:60])
    model = tfm.load(DATA / "version3-half-months.tfm")
    factors, ahead = tfm.transform(x.iloc[7:], model), tfm.forecast(x, model, 2)
    # As the release itself answered.
    assert factors.to_numpy().sum() == pytest.approx(-6.545197, abs=1e-5)
    assert ahead.to_numpy().sum() == pytest.approx(0.282682, abs=1e-5)
    assert list(ahead.index) == list(times[60:])
