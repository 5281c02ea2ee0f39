"""Modes that are longer than the series, and samples that repeat."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import literal
import torchtfm as tfm
from helpers import (
    IN_DOUBT,
    METHODS,
    RULES,
    assert_orthonormal,
    choose,
    distance,
    estimate,
    hide,
    seeded,
)
from torchtfm._linalg import krylov, scatter
from torchtfm._linalg.eigen import leading_vectors
from torchtfm._series import pairwise, samples

pytestmark = pytest.mark.usefixtures("threads")

WIDE_METHODS = [method for method in METHODS if method != "pairwise"]
SHAPES = [(12, 140), (14, 3, 150), (9, 135, 131), (8, 2, 140, 3)]


def series(shape, device="cpu", rank=2):
    made = tfm.simulate(shape[0], shape[1:], rank, noise="independent", generator=seeded(1))
    return made.x.to(device)


@pytest.fixture
def whole_matrices(monkeypatch):
    """Makes a call again with every d_k x d_k matrix formed, and every sample solved."""

    def run(call):
        with monkeypatch.context() as patch:
            patch.setattr(scatter, "_LARGEST_CHEAP", math.inf)
            patch.setattr(samples, "_MOST_REPEATING_FIBRES", 0)
            return call()

    return run


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.entries = max([self.entries, *sizes])
        return result


@pytest.mark.parametrize("method", WIDE_METHODS)
@pytest.mark.parametrize("shape", SHAPES)
def test_rows_give_what_the_matrix_does(method, shape, device, whole_matrices):
    x = series(shape, device)
    options = {"lags": 2} if method.endswith("pup") else {}
    model = estimate(method, x, **options)
    wanted = whole_matrices(lambda: estimate(method, x, **options))
    assert_close(model.loadings, wanted.loadings, rtol=0, atol=1e-8)
    assert (model.n_iter, model.converged) == (wanted.n_iter, wanted.converged)
    for ours, values in zip(model.eigenvalues, wanted.eigenvalues, strict=True):
        assert_close(ours, values, rtol=0, atol=1e-9 * values[0].item())


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("shape", SHAPES)
def test_rules_judge_rows_as_they_do_the_matrix(rule, shape, device, whole_matrices, recwarn):
    x = series(shape, device)
    options = {"iterate": False} if rule == "ic" else {}  # At the limit, its sweeps never settle.
    evidence = choose(rule, x, **options)
    wanted = whole_matrices(lambda: choose(rule, x, **options))
    assert (evidence.rank, evidence.path) == (wanted.rank, wanted.path)
    assert_close(evidence.votes, wanted.votes)
    for ours, values in zip(evidence.spectra, wanted.spectra, strict=True):
        assert_close(ours[:6], values[:6], rtol=0, atol=1e-8 * values[0].item())


@pytest.mark.parametrize("name", [*WIDE_METHODS, *RULES, "gaps", "chunked"])
def test_no_matrix_of_a_wide_mode_is_formed(name, recwarn):
    x = series((8, 2, 2000))
    calls = {
        **{method: lambda: estimate(name, x) for method in WIDE_METHODS},
        **{rule: lambda: choose(name, x) for rule in RULES},
        "gaps": lambda: tfm.hooi(hide(x, 0.1), 1, allow_missing=True),
        "chunked": lambda: tfm.fit(tfm.Chunked(x, memory=1 << 19)),
    }
    with LargestTensor() as largest:
        calls[name]()
    assert x.numel() <= largest.entries < 2000**2 / 8


@pytest.mark.parametrize("method", ["iterative_projection", "hosvd", "itipup", "whitened", "huber"])
def test_chunks_and_batches_of_a_wide_mode(method):
    x = series((30, 3, 200))
    wanted = estimate(method, x)
    assert distance(estimate(method, tfm.Chunked(x, memory=4 * 4 * x[0].nbytes)), wanted) < 1e-8
    batch = estimate(method, torch.stack([x.flip(0) ** 3, x]), batch_dims=1)
    assert distance([loading[1] for loading in batch.loadings], wanted) < 1e-8


def test_a_member_may_settle_while_its_matrix_has_another_form():
    x = series((60, 4, 200), rank=1)
    start = tfm.hooi(x, 1, tol=1e-13).loadings
    generous = [torch.cat([a, torch.randn(len(a), 3, dtype=a.dtype)], 1) for a in start]
    pair = torch.stack([x, x.roll(1, 2)])
    batch = tfm.hooi(pair, 1, start=generous, batch_dims=1, tol=0.5)
    for member, own in enumerate(pair):
        alone = tfm.hooi(own, 1, start=generous, tol=0.5)
        assert distance([loading[member] for loading in batch.loadings], alone) < 1e-9
        assert_close([values[member] for values in batch.eigenvalues], list(alone.eigenvalues))


@pytest.mark.parametrize("method", ["iterative_projection", "hooi", "tipup"])
def test_a_rank_beyond_the_series_is_still_orthonormal(method, device):
    model = estimate(method, series((4, 2, 150), device), (1, 12))
    assert_orthonormal(model)
    assert model.rank == (1, 12)
    assert model.eigenvalues[1].shape == (150,)


@pytest.mark.parametrize("method", ["hosvd", "hooi", "iterative_projection"])
def test_gradients_through_rows(method, device, whole_matrices):
    x = series((10, 3, 140), device).requires_grad_()

    def gradient(rank):
        model = estimate(method, x, rank, differentiable=True)
        loss = model.loadings[1][:5, :2].sum() + model.eigenvalues[1][0].log()
        return torch.autograd.grad(loss, x)[0]

    assert_close(gradient(2), whole_matrices(lambda: gradient(2)))
    assert gradient((1, 35)).isfinite().all()


def test_gaps_in_a_long_mode_are_fitted_as_well_as_none():
    truth = tfm.simulate(40, (1100, 4), 2, noise="independent", generator=seeded())
    model = tfm.hooi(hide(truth.x, 0.2), 2, allow_missing=True)
    assert distance(model, truth) < 1.4 * distance(tfm.hooi(truth.x, 2), truth)


@IN_DOUBT
def test_the_bootstrap_names_a_rule_that_copes_with_a_very_long_mode():
    x = tfm.simulate(30, (4, 2500), 2, noise="independent", noise_scale=3, generator=seeded()).x
    with pytest.warns(UserWarning, match='rank of mode 1; .* try rank="contrast"'):
        assert tfm.fit(x, generator=seeded()).rank[1] == 10
    assert tfm.fit(x, "contrast", generator=seeded()).rank == (2, 2)


def test_pairwise_refuses_a_long_mode_before_reading_it():
    class Unread:
        shape, dtype = (50, 3, 8193), np.float64

        def __getitem__(self, _):
            raise AssertionError

    with pytest.raises(ValueError, match=r"8193 x 8193 matrix for mode 1.*hooi with allow_missing"):
        tfm.pairwise(tfm.Chunked(Unread()), 2)


def test_pairwise_takes_its_fibres_in_turns(x, monkeypatch):
    wanted = tfm.pairwise(hide(x, 0.3), 2)
    for name in ("_MOST_SUMS", "_MOST_CACHED_SUMS"):
        monkeypatch.setattr(pairwise, name, 200)
    assert_close(tfm.pairwise(hide(x, 0.3), 2).eigenvalues, wanted.eigenvalues)


@pytest.mark.parametrize("shape", [(90, 4, 70), (80, 2, 75, 3)])
def test_repeated_samples_are_solved_once(shape, device, whole_matrices, monkeypatch):
    x, counts, distinct = series(shape, device), [], samples._batches
    wanted = whole_matrices(lambda: tfm.fit(x, generator=seeded()))

    def spy(series, request, budget):
        counts.extend([len(request.weights)] * (request.mode == 1))
        return distinct(series, request, 16 * 75**2 * 8)  # So that repeats span batches.

    monkeypatch.setattr(samples, "_batches", spy)
    model = tfm.fit(x, generator=seeded())
    assert counts[0] == 6
    assert counts[1] < 51
    assert_close(model.loadings, wanted.loadings)
    assert_close(model.rank_estimate.votes, wanted.rank_estimate.votes)


def spiked(values, size=400):
    basis = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64, generator=seeded()))[0]
    spectrum = torch.tensor([*values, *np.linspace(1, 0, size - len(values))])
    return (basis * spectrum) @ basis.T


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("values", [(50, 5), (1e9, 1e6), (9, 9)])
def test_lanczos_finds_clear_eigenvectors(values, dtype):
    matrix = spiked(values)
    found = krylov.lanczos_vectors(matrix[None].to(dtype), 2)
    allowed = 100 * torch.finfo(dtype).eps * values[0] / (values[1] - 1)
    assert distance(found, [literal.leading(matrix.numpy(), 2)]) < max(allowed, 1e-12)


@pytest.mark.parametrize("kind", ["close", "zero", "rank one", "identity"])
def test_large_matrices_without_clear_eigenvectors(kind):
    matrix = {
        "close": lambda: spiked(()),
        "zero": lambda: torch.zeros(400, 400),
        "rank one": lambda: torch.eye(400)[:1].T @ torch.eye(400)[:1],
        "identity": lambda: torch.eye(400),
    }[kind]().double()
    vectors, values = leading_vectors(matrix[None], 3)[0], torch.linalg.eigvalsh(matrix).flip(0)
    assert_close(vectors.T @ vectors, torch.eye(3).double())
    assert_close(matrix @ vectors, vectors * values[:3], rtol=0, atol=1e-12)
