"""PyTorch's tracers and transforms: recorded on one input, they must be right on another."""

import functools
import io

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

import torchtfm as tfm
from helpers import hide, one_factor, wave

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit:DeprecationWarning")
X = 10 + one_factor(120, 0.8, 0.3)[0] + 2 * wave(120, 12, 6, 5)
WEIGHTS = torch.linspace(-1, 1, 10, dtype=X.dtype).view(2, 5)
STARTS = torch.tensor([0, 7, 50])
WINDOWS = torch.stack([X[start : start + 40] for start in STARTS])


class Calling(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def by_vmap(function, *example):
    def call(*inputs):
        return torch.vmap(function)(*map(torch.stack, zip(example, inputs, strict=True)))[1]

    return call


def exported(layer, example, **options):
    """`strict=False` is the default from torch 2.8."""
    return torch.export.export(layer, example, strict=False, **options)


TRACERS = {
    "vmap": by_vmap,
    "jit.trace": lambda function, *example: torch.jit.trace(function, example, check_trace=False),
    "make_fx": lambda function, *example: make_fx(function)(*example),
    "export": lambda function, *example: exported(Calling(function), example).module(),
    "compile": lambda function, *_: torch.compile(function, fullgraph=True, backend="aot_eager"),
}


@functools.cache
def model(kind):
    if kind == "dynamics":
        return tfm.fit_dynamics(X, 12)
    if kind == "features":
        return tfm.fit_features(X.cumsum(0).where(torch.arange(5) == 0, X), X[:, 1, 1].roll(1))
    return getattr(tfm, kind)(X, 2, seasons=12, standardize=True)


@pytest.fixture(autouse=True)
def _no_earlier_graphs():
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("tracer", TRACERS)
def test_ops_without_gradients(tracer):
    def both(x):
        sums = tfm.ops.fibre_sum(x, WEIGHTS, 0)
        return torch.cat([sums.flatten(), tfm.ops.projected_covariance(x, WEIGHTS, 0).flatten()])

    with torch.no_grad():
        assert_close(TRACERS[tracer](both, WINDOWS[0])(WINDOWS[1]), both(WINDOWS[1]))


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize(("kind", "gaps"), [("hooi", False), ("hooi", True), ("cp", True)])
def test_transform_and_reconstruct(kind, gaps, tracer):
    fitted = model(kind)

    def denoised(x, start):
        factors = tfm.transform(x, fitted, offset=start, allow_missing=gaps)
        return tfm.reconstruct(factors, fitted, offset=start)

    other = hide(WINDOWS[1], 0.2 * gaps), STARTS[1]
    with torch.no_grad():
        assert_close(TRACERS[tracer](denoised, WINDOWS[0], STARTS[0])(*other), denoised(*other))


@pytest.mark.parametrize("tracer", TRACERS)
def test_features_with_gaps_that_the_example_lacked(tracer):
    fitted, other = model("features"), hide(WINDOWS[1], 0.2)
    found = TRACERS[tracer](lambda x: tfm.transform(x, fitted), WINDOWS[0])(other)
    assert found.any()
    assert_close(found, tfm.transform(other, fitted))


@pytest.mark.parametrize("tracer", TRACERS)
def test_a_fitted_forecast_and_its_gradient(tracer):
    fitted = model("dynamics")

    def doubled(windows, starts):
        return 2 * tfm.forecast(windows, fitted, 3, offset=starts)

    windows, starts = hide(WINDOWS.flip(0), 0.1).requires_grad_(), STARTS.flip(0)
    found, wanted = (
        f(windows, starts) for f in (TRACERS[tracer](doubled, WINDOWS, STARTS), doubled)
    )
    assert_close(found, wanted)
    gradients = (torch.autograd.grad(one.square().sum(), windows) for one in (found, wanted))
    assert_close(*gradients, rtol=1e-4, atol=1e-4)


def test_an_exported_transform_is_saved_and_takes_any_batch():
    class Layer(torch.nn.Module):  # torch 2.9 cannot load a graph of `*inputs` with a shared size.
        def forward(self, x, starts):
            return tfm.transform(x, fitted, offset=starts, allow_missing=True)

    fitted, layer, size = model("hooi"), Layer(), {0: torch.export.Dim.DYNAMIC}
    program = exported(layer, (WINDOWS, STARTS), dynamic_shapes=(size, size))
    torch.export.save(program, file := io.BytesIO())
    other = hide(WINDOWS[1:], 0.2), STARTS[1:]
    assert_close(torch.export.load(file).module()(*other), layer(*other))


def test_gradients_for_each_window():
    fitted = model("hooi")

    def loss(x, start):
        return tfm.transform(x, fitted, offset=start, allow_missing=True).square().sum()

    windows = hide(WINDOWS, 0.1).requires_grad_()
    found = torch.vmap(torch.func.grad(loss))(windows, STARTS)
    assert_close(found, torch.autograd.grad(loss(windows, STARTS), windows)[0])


def test_vmap_over_single_windows_keeps_their_gradients():
    windows, fitted = WINDOWS.clone().requires_grad_(), model("dynamics")
    found = torch.vmap(lambda x, start: tfm.forecast(x, fitted, 3, offset=start))(windows, STARTS)
    wanted = tfm.forecast(windows, fitted, 3, offset=STARTS)
    assert_close(*((one, *torch.autograd.grad(one.sum(), windows)) for one in (found, wanted)))
