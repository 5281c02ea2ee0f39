"""A batch of windows under one fitted model: equal to a loop, and differentiable."""

import functools
import pickle
import warnings

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, seeded, wave
from labelling import labelled

STARTS, LENGTH, HORIZON = torch.tensor([0, 5, 31, 88, 130]), 60, 6
pytestmark = pytest.mark.filterwarnings("ignore::torchtfm.OutlierWarning")


def cut(values, length=LENGTH):
    return torch.stack([values[start : start + length] for start in STARTS.tolist()])


@functools.cache
def case(name):
    """The data, their covariates, and a model of them."""
    x, known, options = 10 + one_factor(200, 0.8, 0.3)[0] + 2 * wave(200, 12, 6, 5), None, {}
    if name == "gaps":
        x = hide(x, 0.1)
        x[STARTS[1] + LENGTH - 2 : STARTS[1] + LENGTH] = torch.nan
    elif name == "counts":
        x = torch.poisson((x - 9).clamp_min(0.1), seeded())
    elif name == "hard":
        x[64, 0, 0], x[:80, 1, 1], x[140:, 2, 2], x[:185, 3, 3] = 9999, 0, 0, torch.nan
    elif name == "covariates":
        price = 2 + torch.rand(x.shape, generator=seeded(), dtype=x.dtype)
        known = {"price": price, "heat": price[:, 0, 0].roll(3)}
        x, options = x / price + known["heat"].view(-1, 1, 1), {"nonlinear": True}
    data = x
    if name == "clock change":
        hours = pd.date_range("2024-03-27", periods=200, freq="h", tz="Europe/Berlin")
        data = labelled(x, "panel", hours)
    return x, known, tfm.fit_dynamics(data, 12, covariates=known, **options)


def windows_of(name):
    x, known, model = case(name)
    return cut(x), known and {n: cut(c, LENGTH + HORIZON) for n, c in known.items()}, model


NAMES = "plain", "gaps", "counts", "hard", "covariates", "clock change"


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_equals_the_loop(name):
    windows, known, model = windows_of(name)
    batch = tfm.predict(windows, model, HORIZON, offset=STARTS, covariates=known)
    quantiles = batch.quantile([0.1, 0.9])
    for place, start in enumerate(STARTS.tolist()):
        own = known and {n: c[place] for n, c in known.items()}
        one = tfm.predict(windows[place], model, HORIZON, offset=start, covariates=own)
        assert_close(batch.mean[place], one.mean, rtol=1e-5, atol=1e-5, equal_nan=True)
        wanted = one.quantile([0.1, 0.9])
        assert_close(quantiles[:, place], wanted, rtol=1e-5, atol=1e-5, equal_nan=True)


def test_gradcheck_under_a_factor_model_which_works_in_float64():
    x = case("plain")[0][:, :3, :2]
    model, windows = tfm.hooi(x, 1, seasons=12), cut(x, 8)[:2].requires_grad_()

    def uses(values):
        factors = tfm.transform(values, model, offset=STARTS[:2])
        ahead = tfm.forecast(values, model, 2, offset=STARTS[:2])
        return tfm.reconstruct(factors, model, offset=STARTS[:2]), ahead

    assert torch.autograd.gradcheck(uses, windows)


@pytest.mark.parametrize("name", ["plain", "gaps", "covariates"])
def test_finite_differences_under_the_ensemble_which_works_in_float32(name):
    windows, known, model = windows_of(name)
    weights, step = torch.randn(5, HORIZON, 6, 5, generator=seeded()), 0.002

    def total(values):
        means = tfm.forecast(values, model, HORIZON, offset=STARTS, covariates=known)
        return (weights * means).sum((1, 2, 3))

    def gradient_at(values):
        return torch.autograd.grad(total(values.requires_grad_()).sum(), values)[0]

    gradient = gradient_at(windows.clone())
    for direction in gradient.sign(), torch.randn_like(gradient):
        rises = total(windows + step * direction) - total(windows - step * direction)
        # The network has kinks within a step, so the rise is that of the mean gradient along it.
        mean = sum(gradient_at(windows + at * step * direction) for at in (-2 / 3, 0, 2 / 3)) / 3
        slopes, slack = (mean * direction).sum((1, 2, 3)), 0.02 * gradient[0].norm().item()
        assert_close(rises / (2 * step), slopes, rtol=0.01, atol=slack)


@pytest.mark.parametrize("name", ["gaps", "counts", "hard"])
def test_gradients_are_finite_and_gaps_have_none(name):
    windows, _, model = windows_of(name)
    means = tfm.forecast(windows.requires_grad_(), model, HORIZON, offset=STARTS)
    (gradient,) = torch.autograd.grad(means[0].nansum(), windows)
    assert gradient.isfinite().all()
    assert gradient[0].any()
    assert not gradient[1:].any()
    assert not gradient[windows.isnan()].any()


def test_a_prediction_of_windows_draws_paths_and_pickles():
    windows, _, model = windows_of("gaps")
    ahead = tfm.predict(windows[:4].unflatten(0, (2, 2)), model, 3, offset=STARTS[:4].view(2, 2))
    paths = ahead.sample(400, generator=seeded())
    assert paths.shape == (400, 2, 2, 3, 6, 5)
    assert (paths.mean(0) - ahead.mean).abs().max() < 0.4
    assert_close(pickle.loads(pickle.dumps(ahead)).interval(), ahead.interval())


@pytest.fixture(scope="module", params=["hooi", "cp", "tensor_ar"])
def seasonal(request):
    x = case("plain")[0]
    return getattr(tfm, request.param)(x, 1, seasons=12, standardize=True)


def test_each_window_has_its_own_phase_under_every_model(seasonal):
    x = case("plain")[0]
    if not isinstance(seasonal, tfm.TensorAR):
        factors = tfm.transform(cut(x), seasonal, offset=STARTS)
        assert_close(factors, cut(tfm.transform(x, seasonal)))
        whole = tfm.reconstruct(tfm.transform(x, seasonal), seasonal)
        assert_close(tfm.reconstruct(factors, seasonal, offset=STARTS.tolist()), cut(whole))
    if isinstance(seasonal, tfm.FactorModel):
        loop = [tfm.forecast(w, seasonal, 3, offset=s) for w, s in zip(cut(x), STARTS, strict=True)]
        assert_close(tfm.forecast(cut(x), seasonal, 3, offset=STARTS.numpy()), torch.stack(loop))


def test_a_batch_with_no_offset_draws_a_warning_if_there_are_seasons():
    windows, _, dynamics = windows_of("plain")
    seasonal, plain = (tfm.hooi(case("plain")[0], 1, seasons=s) for s in (12, ()))
    calls = [
        functools.partial(tfm.forecast, windows, dynamics, 1),
        functools.partial(tfm.forecast, windows, seasonal, 1),
        functools.partial(tfm.transform, windows, seasonal),
        functools.partial(tfm.reconstruct, torch.zeros(2, 9, 1, 1), seasonal),
    ]
    for call in calls:
        with pytest.warns(tfm.DataWarning, match="pass offset= with the start of each"):
            call()
    with warnings.catch_warnings(action="error"):
        assert all(call(offset=0).isfinite().all() for call in calls)
        assert tfm.transform(windows, plain).isfinite().all()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"offset": STARTS[:3]}, ValueError, r"one for each of a batch of \(5,\), but .* \(3,\)"),
        ({"offset": STARTS / 2}, TypeError, "offset must hold integers"),
        ({"covariates": {"price": torch.ones(5, 60)}}, ValueError, r"'price' must .* \(5, 66\)"),
        ({"members": {"any": print}}, ValueError, "x is a batch"),
    ],
)
def test_bad_arguments_for_a_batch(change, error, message):
    windows, known, model = windows_of("covariates")
    with pytest.raises(error, match=message):
        tfm.forecast(windows, model, HORIZON, **{"offset": STARTS, "covariates": known} | change)


def test_an_empty_window_is_named():
    windows, _, model = windows_of("plain")
    windows[3] = torch.nan
    with pytest.raises(ValueError, match="window 3 of x has no observed cell"):
        tfm.forecast(windows, model, 1, offset=STARTS)
