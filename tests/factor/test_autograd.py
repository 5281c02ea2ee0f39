import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, estimate

DIFFERENTIABLE = {
    "hosvd": {},
    "hooi": {"max_iter": 3, "tol": 0},
    "iterative_projection": {"max_iter": 3, "tol": 0},
}


@pytest.mark.parametrize("standardize", [False, True])
def test_transform_and_reconstruct(draw, standardize):
    x = draw(6, (4, 3)).x
    model = tfm.hosvd(x, 2, standardize=standardize)
    factors = tfm.transform(x, model)
    assert gradcheck(lambda x: tfm.transform(x, model), x.requires_grad_())
    assert gradcheck(lambda f: tfm.reconstruct(f, model), factors.requires_grad_())


def test_transform_and_reconstruct_compile_whole(x):
    model = tfm.hosvd(x, 2, standardize=True)

    def denoise(x):
        return tfm.reconstruct(tfm.transform(x, model), model)

    compiled = torch.compile(denoise, fullgraph=True, backend="aot_eager")
    for part in (x.requires_grad_(), x[:20], x[:31]):
        part = part.detach().requires_grad_()
        results = [run(part) for run in (compiled, denoise)]
        assert_close(*results)
        assert_close(*(torch.autograd.grad(result.square().sum(), part) for result in results))


def test_a_fit_within_compiled_code_runs_eagerly(x):
    def features(x):
        model = tfm.hooi(2 * x, tfm.ratio_rank(x).rank)
        return tfm.transform(x, model), tfm.rolling_factors(x, 2, window=50, method="hooi")

    assert_close(torch.compile(features, backend="eager")(x), features(x))


@pytest.mark.parametrize("method", DIFFERENTIABLE)
@pytest.mark.parametrize(("dims", "standardize"), [((4, 3), False), ((3, 4, 3), True)])
def test_gradients_through_a_fit(method, dims, standardize, draw):
    def fit(x):
        options = {"differentiable": True, "standardize": standardize, **DIFFERENTIABLE[method]}
        model = estimate(method, x, **options)
        return *model.loadings, *model.eigenvalues, model.mean, tfm.transform(x, model)

    assert gradcheck(fit, draw(8, dims).x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("method", DIFFERENTIABLE)
def test_gradients_are_finite_at_tied_and_zero_eigenvalues(method, draw, device):
    cells = torch.eye(12, dtype=torch.float64, device=device).view(12, 4, 3)
    for x in (torch.cat([cells, -cells]), draw(rank=1, noise_scale=0).x):
        model = estimate(method, x.requires_grad_(), 3, differentiable=True)
        tfm.transform(x, model).pow(3).sum().backward()
        assert x.grad.isfinite().all()
        assert x.grad.any()


def test_a_chosen_rank_passes_gradients_too(x):
    model = tfm.fit(x.requires_grad_(), differentiable=True)
    assert torch.autograd.grad(model.loadings[0].sum(), x)[0].any()


@pytest.mark.parametrize("method", [m for m in METHODS if m not in DIFFERENTIABLE])
def test_other_methods_say_that_they_cannot(method, x):
    with pytest.raises(ValueError, match=f"{method} cannot pass gradients"):
        tfm.fit(x, 2, method=method, differentiable=True)


def test_results_can_feed_a_trained_layer(x):
    model, weight = tfm.fit(x.requires_grad_()), x.new_ones(1, requires_grad=True)
    features = tfm.rolling_factors(x, 1, window=50)
    for result in (features, model.mean, *model.loadings, *model.rank_estimate.spectra):
        assert not result.requires_grad
        assert_close(torch.autograd.grad((result * weight).sum(), weight)[0][0], result.sum())


class HostReads(torch.overrides.TorchFunctionMode):
    """Counts the calls that would make the host wait for a GPU."""

    count = 0
    WAITING = frozenset(
        {"item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__int__", "__float__"}
    )

    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        self.count += function.__name__ in self.WAITING and arguments[0].device == self.device
        return function(*arguments, **keywords or {})


@pytest.mark.parametrize(
    "method", ["iterative_projection", "hooi", "itipup", "itopup", "huber", "whitened", "truncated"]
)
def test_the_host_waits_once_an_iteration(method, x):
    counts = []
    for max_iter in (5, 5, 15):
        with HostReads(x.device) as reads:
            estimate(method, x, max_iter=max_iter, tol=0)
        counts.append(reads.count)
    assert counts[2] - counts[1] == 10
