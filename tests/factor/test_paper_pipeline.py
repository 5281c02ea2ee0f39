import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import literal
import torchtfm as tfm
from helpers import distance, estimate, seeded
from torchtfm._factor.loadings import averaging, projection
from torchtfm._factor.rank import bootstrap
from torchtfm._factor.rank.voting import Ballot, vote
from torchtfm._series.block import end_mode

pytestmark = pytest.mark.usefixtures("threads")

# Between them: T above every size, T below one, a long thin series, and K = 3.
SHAPES = [(30, 8, 6), (7, 10, 9), (120, 7, 6), (20, 6, 4, 5)]


def spy_on_samples(monkeypatch, module, driver):
    """Collects the random weights that a method gives to a driver."""
    seen, original = [], getattr(module, driver)

    def spy(series, requests, *rest):
        seen.extend(requests)
        return original(series, requests, *rest)

    monkeypatch.setattr(module, driver, spy)
    return seen


def full_weights(samples, dims):
    weights = samples.weights.cpu().numpy()
    if samples.shared is None:
        return weights
    shared = samples.shared.cpu().numpy().repeat(samples.run, 0)
    pairs = (shared, weights) if end_mode(dims, samples.mode) == 0 else (weights, shared)
    return np.array([np.kron(a, b) for a, b in zip(*pairs, strict=True)])


@pytest.mark.parametrize("shape", SHAPES)
def test_full_sum_is_its_formula(shape, draw):
    x = draw(shape[0], shape[1:]).x
    ones = [np.ones(size) for size in shape[1:]]
    covariances = literal.project(x.cpu().numpy(), ones, 1)
    model = tfm.full_sum(x, 2)
    assert distance(model, [literal.leading(c, 2) for c in covariances]) < 1e-9
    for ours, covariance in zip(model.eigenvalues, covariances, strict=True):
        np.testing.assert_allclose(ours.cpu(), np.linalg.eigvalsh(covariance)[::-1], atol=1e-9)


@pytest.mark.parametrize(("method", "n_keep"), [("pre_averaging", 5), ("max_ratio", 1)])
@pytest.mark.parametrize("shape", SHAPES)
def test_pre_averaging_is_its_formula(method, n_keep, shape, draw, monkeypatch):
    x, dims = draw(shape[0], shape[1:]).x, shape[1:]
    requests = spy_on_samples(monkeypatch, averaging, "mean_of_best")
    model = estimate(method, x)
    for mode, samples in enumerate(requests):
        subsets = full_weights(samples, dims)
        assert len(subsets) == 200
        assert set(subsets.ravel()) == {0, 1}
        assert set(subsets.sum(1)) == {np.prod([d // 2 for k, d in enumerate(dims) if k != mode])}
        index = max(min(shape[0], dims[mode]) // 2, 2)
        average = literal.pre_average(x.cpu().numpy(), subsets, mode, n_keep, index)
        assert distance([model.loadings[mode]], [literal.leading(average, 2)]) < 1e-8
    assert len(requests) == len(dims)


def test_subsets_of_every_row_give_the_full_sum(x):
    model = tfm.pre_averaging(x, 2, n_samples=3, n_keep=2, subset_size=(9, 7), eigen_index=3)
    assert distance(model, tfm.full_sum(x, 2)) < 1e-10


@pytest.mark.parametrize("shape", SHAPES)
def test_projection_is_its_formula(shape, draw):
    x, start = draw(shape[0], shape[1:]).x, [np.random.default_rng(0).random(d) for d in shape[1:]]
    model = tfm.iterative_projection(x, 2, start=start, tol=1e-10)
    candidates = []
    for back in range(1 if model.converged else model.cycle or 4):
        covariances = literal.project(x.cpu().numpy(), start, model.n_iter - back)
        loadings = tuple(torch.from_numpy(literal.leading(c, 2)) for c in covariances)
        candidates.append(tfm.FactorModel(loadings=loadings, mean=model.mean))
    assert distance(model, max(candidates, key=lambda one: tfm.explained_variance(x, one))) < 1e-9


@pytest.mark.parametrize("keep_probability", [1, 0.5])
@pytest.mark.parametrize("shape", SHAPES)
def test_bootstrap_is_its_formula(shape, keep_probability, draw, monkeypatch):
    x = draw(shape[0], shape[1:], noise_scale=2).x
    evidence = tfm.bootstrap_rank(x, keep_probability=keep_probability, generator=seeded())
    # One kernel may have done all that. The stages draw the same weights, and show them.
    monkeypatch.setattr(bootstrap, "polled_in_one_call", lambda *_: None)
    requests = spy_on_samples(monkeypatch, bootstrap, "poll")
    staged = tfm.bootstrap_rank(x, keep_probability=keep_probability, generator=seeded())
    assert_close((staged.thresholds, staged.votes), (evidence.thresholds, evidence.votes))
    directions = tfm.iterative_projection(x, 1, generator=seeded()).loadings
    for mode, samples in enumerate(requests):
        weights = samples.weights.cpu().numpy()
        counts = weights / literal.kron_except([q.cpu().numpy()[:, 0] for q in directions], mode)
        np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
        assert counts[1:].mean() == pytest.approx(keep_probability, abs=0.1)
        threshold, ranks = literal.bootstrap_votes(x.cpu().numpy(), weights, mode)
        assert len(ranks) == 50
        assert evidence.thresholds[mode] == pytest.approx(threshold)
        assert evidence.votes[mode].tolist() == np.bincount(ranks, minlength=11).tolist()
        assert evidence.rank[mode] == np.bincount(ranks).argmax()
    assert len(requests) == len(shape) - 1


@pytest.mark.parametrize(
    "method", ["full_sum", "max_ratio", "pre_averaging", "iterative_projection"]
)
def test_one_mode_is_pca(method, draw):
    x = draw(dims=(12,)).x
    assert distance(estimate(method, x), [literal.leading(np.cov(x.cpu().T), 2)]) < 1e-10


@pytest.mark.parametrize("dims", [(40, 40), (20, 20, 20)])
def test_fit_finds_the_truth(dims, device):
    truth = tfm.simulate_setting("IIa", 200, dims, generator=seeded(), device=device)
    model = tfm.fit(truth.x)
    assert model.rank == model.rank_estimate.rank == truth.rank
    assert distance(model, truth) < 0.1
    assert_close(model.mean, truth.x.mean(0))
    for loading, values in zip(model.loadings, model.eigenvalues, strict=True):
        assert (loading.amax(0) > -loading.amin(0)).all()
        assert (values.diff() <= 0).all()


@pytest.mark.filterwarnings("ignore:.*(converge|cycle)")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_run_in_one_call_ends_where_the_driver_would(dtype, monkeypatch):
    quick, outcomes = projection.converged_quickly, set()

    def watched(*arguments):
        taken.append(quick(*arguments))
        return taken[-1]

    cases = itertools.product(["Ia", "IIIa"], [(60, 9, 8), (300, 5, 6), (40, 6, 5, 4)], range(12))
    for setting, (length, *dims), seed in cases:
        x = tfm.simulate_setting(setting, length, dims, generator=seeded(seed)).x.to(dtype)
        taken, models = [], []
        for shortcut in (watched, lambda *_: None):
            monkeypatch.setattr(projection, "converged_quickly", shortcut)
            max_iter = 30 if seed % 4 else 3
            models.append(tfm.iterative_projection(x, 2, max_iter=max_iter, generator=seeded()))
        ours, driven = ((m.n_iter, m.converged, m.cycle, m.loadings, m.eigenvalues) for m in models)
        assert_close(ours, driven, rtol=0, atol=0)
        outcomes.add((taken[0] is not None, *driven[1:3]))
    assert outcomes >= {(True, True, 0), (False, True, 0), (False, False, 0), (False, False, 2)}


def test_fit_chains_the_steps(x):
    model = tfm.fit(x, generator=seeded())
    rank = tfm.bootstrap_rank(x, generator=seeded()).rank
    start = tfm.pre_averaging(x, 1, generator=seeded())
    assert distance(model, tfm.iterative_projection(x, rank, start=start)) < 1e-10


def test_a_binding_cap_warns(draw):
    with pytest.warns(UserWarning, match="max_rank=2 limits the rank of mode"):
        assert tfm.bootstrap_rank(draw(200, (30, 30), 4).x, max_rank=2).rank == (2, 2)


def test_standardize_is_a_fit_to_standardised_data(x):
    x = x * torch.logspace(-3, 3, 7).to(x)
    model = tfm.fit(x, 2, standardize=True, generator=seeded())
    assert_close(model.scale, x.std(0, correction=0))
    assert distance(model, tfm.fit(x / x.std(0), 2, generator=seeded())) < 1e-9


def test_without_centring_the_mean_is_a_factor(x):
    model = tfm.hosvd(x, 2, center=False)
    assert not model.mean.any()
    gram = torch.einsum("tij,tkj->ik", x, x).cpu().numpy()
    assert distance(model.loadings[:1], [literal.leading(gram, 2)]) < 1e-10


@pytest.mark.parametrize("limits", [(0, 1), (1, 1), (1, 10), (2, 3), (6, 10**30)])
def test_the_vote_with_eigenvalues_on_its_thresholds(limits):
    random = np.random.default_rng(0)
    for rows, size, count, noise in itertools.product((1, 2, 9), (1, 5), (1, 60), (0.01, 1)):
        spectra = -np.sort(-random.normal(8 * random.random(size), noise, (rows, size)))
        spectra, ballot = (spectra * 8).round() / 8, Ballot(1 + np.arange(count) / 8, *limits)
        assert vote(spectra, ballot)[:3] == literal.vote(spectra, *ballot)
