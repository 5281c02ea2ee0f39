"""A new pickle names nothing private, so the code behind it can move."""

import copy
import functools
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from every_call import tensors_of
from helpers import seeded
from labelling import labelled
from torchtfm.sklearn import FactorFeatures


class Naming(pickle.Unpickler):
    def __init__(self, data):
        super().__init__(io.BytesIO(data))
        self.named = set()

    def find_class(self, module, name):
        self.named.add(f"{module}.{name}")
        return super().find_class(module, name)


@functools.cache
def results():
    simulation = tfm.simulate(60, (4, 3), 1, noise_scale=0.1, generator=seeded())
    x, panel = simulation.x, labelled(simulation.x, "panel")
    models = [tfm.fit(panel, seasons=4), tfm.fit_dynamics(panel), tfm.tensor_ar(panel)]
    models.append(tfm.state_space(panel, 1))
    predictions = [tfm.predict(data, model, 2) for model in models for data in (x, panel)]
    predictions += [predictions[1].sum("shop"), tfm.predict(x, models[1], 2, bounds=(0, 1))]
    predictions.append(tfm.predict(x.expand(2, -1, -1, -1), models[1], 2, offset=0))
    zeros = {"zeros": lambda past, horizon, *_: past.new_zeros(9, horizon, 4, 3)}
    predictions.append(tfm.predict(panel, models[2], 2, members=zeros))
    for prediction in predictions:  # Fills whatever is cached.
        prediction.interval()
    responses = tfm.responses(models[2], 2, shocks="cholesky", x=panel, n_resamples=20)
    responses.interval()
    chunked = tfm.Chunked(x.numpy())
    return [
        *(simulation, panel, *models, *predictions, models[0].rank_estimate, tfm.cp(x, 1)),
        *(tfm.summary(x, models[0]), tfm.standard_errors(x, tfm.hooi(x, 1)), tfm.backtest(x)),
        *(chunked, tfm.Sharded(chunked), tfm.regress_out(chunked, x[:, 0, 0])),
        tfm.summary(x, models[1]),
        tfm.news(labelled(x[:-1], "panel"), panel, models[3], (60, 0, 0)),
        tfm.fit_features(panel, x[:, 0, 0]),
        *(responses, responses.connectedness(), responses.history(), tfm.summary(x, models[2])),
        *(tfm.find_breaks(panel, 1), tfm.kronecker_test(panel, 1), tfm.main_effects(panel)),
        FactorFeatures(1).fit(x.numpy()),
    ]


@pytest.mark.parametrize("protocol", [0, 2, pickle.HIGHEST_PROTOCOL])
def test_results_name_only_public_things(protocol):
    unpickler = Naming(pickle.dumps(results(), protocol))
    copies = unpickler.load()
    ours = {name for name in unpickler.named if name.startswith("torchtfm")}
    classes = {name for name in tfm.__all__ if isinstance(getattr(tfm, name), type)}
    wanted = {f"torchtfm.{name}" for name in classes if not name.endswith("Warning")}
    assert ours == wanted | {"torchtfm.sklearn.FactorFeatures"}
    for original, found in zip(results(), copies, strict=True):
        assert type(found) is type(original)
        if isinstance(original, tfm.Prediction):
            original, found = (p.sample(2, generator=seeded()) for p in (original, found))
        if isinstance(original, tfm.Responses):
            original, found = original.interval(), found.interval()
        assert_close(tensors_of(found), tensors_of(original), rtol=0, atol=0)


def test_functions_and_classes_pickle_by_their_public_names():
    for module in (tfm, tfm.ops, tfm.plot):
        values = {n: v for n in module.__all__ if callable(v := getattr(module, n))}
        unpickler = Naming(pickle.dumps(values))
        assert unpickler.load() == values
        assert unpickler.named == {f"{module.__name__}.{name}" for name in values}


@pytest.mark.parametrize("is_zip", [True, False])
def test_torch_saves_a_prediction_in_either_of_its_formats(is_zip):
    prediction = next(one for one in results() if isinstance(one, tfm.Prediction))
    torch.save(prediction, file := io.BytesIO(), _use_new_zipfile_serialization=is_zip)
    found = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    for other in (found, copy.deepcopy(prediction), copy.copy(prediction)):
        assert torch.equal(other.quantile(0.2), prediction.quantile(0.2))


def test_allowed_models_load_with_weights_only(x):
    models = [tfm.hooi(x, 1), tfm.fit_dynamics(x), tfm.tensor_ar(x)]
    torch.save(models, file := io.BytesIO())
    with torch.serialization.safe_globals(list(map(type, models))):
        found = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert_close([tfm.forecast(x, m, 2) for m in found], [tfm.forecast(x, m, 2) for m in models])


def test_a_pickle_of_a_later_version_asks_for_an_upgrade(x):
    create, arguments, state = tfm.fit_dynamics(x).__reduce__()
    with pytest.raises(ValueError, match="format version 99.*upgrade"):
        create(*arguments).__setstate__(state | {"version": 99})
