import io

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from every_call import tensors_of
from helpers import one_factor, wave
from labelling import labelled
from stored import plain

BARE = 10 + one_factor(72, 0.8, 0.3)[0] + 2 * wave(72, 12, 6, 5)
X = labelled(BARE, "panel")
MODELS = {
    "FactorModel": lambda: tfm.hooi(X, 2, seasons=12, standardize=True),
    "CPModel": lambda: tfm.cp(X),
    "TensorAR": lambda: tfm.tensor_ar(X, "bic", noise="full", seasons=12),
    "CoefficientErrors": lambda: tfm.standard_errors(X, tfm.tensor_ar(X, seasons=12)),
    "MainEffects": lambda: tfm.main_effects(X),
    "StateSpace": lambda: tfm.state_space(X, 1, aggregated={-1: [1, 0.5]}),
    "Dynamics": lambda: tfm.fit_dynamics(X, covariates={"a.b": BARE[:, 0, 0]}, nonlinear=True),
    "FeatureModel": lambda: tfm.fit_features(X, {"gdp.real": BARE[:, 0, 0].roll(1)}),
    "StandardErrors": lambda: tfm.standard_errors(X, tfm.hooi(X, 1)),
}


def is_plain(value):
    if type(value) in (dict, list):
        return all(map(is_plain, value.values() if type(value) is dict else value))
    return type(value) in (torch.Tensor, str, int, float, bool, type(None))


@pytest.mark.parametrize("kind", MODELS)
def test_a_state_dict_survives_a_weights_only_checkpoint(kind):
    model, file = MODELS[kind](), io.BytesIO()
    assert is_plain(model.state_dict())
    torch.save({"model": model.state_dict()}, file)
    file.seek(0)
    again = tfm.load(torch.load(file, weights_only=True)["model"])
    assert type(again) is getattr(tfm, kind)
    assert repr(again) == repr(model)
    assert_close(tensors_of(again), tensors_of(model), rtol=0, atol=0, equal_nan=True)


def test_a_state_dict_shares_no_memory():
    model = tfm.hooi(BARE, 2)
    before, state = plain(model), model.state_dict()
    again = tfm.load(state)
    for tensor in tensors_of(state):
        tensor.zero_()
    assert plain(model) == plain(again) == before


def test_a_module_keeps_a_model_as_its_extra_state():
    class Layer(torch.nn.Module):
        def get_extra_state(self):
            return self.model.state_dict()

        def set_extra_state(self, state):
            self.model = tfm.load(state)

    first, second = Layer(), Layer()
    first.model = tfm.fit_dynamics(BARE, 12)
    second.load_state_dict(first.state_dict())
    assert torch.equal(tfm.forecast(BARE, second.model, 3), tfm.forecast(BARE, first.model, 3))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda state: torch.nn.Linear(2, 2).state_dict(), "state"),
        (lambda state: {"model": state}, "state"),
        (lambda state: {n: v for n, v in state.items() if n != "mean"}, "mean"),
        (lambda state: state | {"mean": torch.zeros(3)}, "mean"),
        (lambda state: state | {"version": 99}, "version"),
    ],
)
def test_another_dictionary_is_refused(edit, message):
    with pytest.raises(ValueError, match=message):
        tfm.load(edit(tfm.hooi(BARE, 2).state_dict()))
