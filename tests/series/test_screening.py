import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import literal
import torchtfm as tfm
from helpers import distance, estimate, seeded
from torchtfm._factor.rank.bootstrap_fast_path import resample_vote
from torchtfm._factor.rank.voting import Ballot, in_doubt, vote
from torchtfm._linalg.eigen import spectrum
from torchtfm._series import screening, selection
from torchtfm._series.samples import rough_scatters

# These data are wild on purpose.
pytestmark = [
    pytest.mark.usefixtures("threads"),
    pytest.mark.filterwarnings("ignore:.*take the fit over:torchtfm.DataWarning"),
]

SHAPE = (60, 24, 21)


def noise():
    return torch.randn(SHAPE, dtype=torch.float64)


def signal():
    return tfm.simulate(SHAPE[0], SHAPE[1:], 2, noise="independent", generator=seeded()).x


def with_row(x, change):
    x[:, 0] = change(x[:, 0])
    return x


# Float32 can rank the samples of these.
ORDINARY = {
    "factors": signal,
    "noise": noise,
    "offset": lambda: signal() + 1e9,
    "binary": lambda: (noise() > 1).double(),
    "heavy tails": lambda: noise() / noise().abs().sqrt(),
    "random walk": lambda: noise().cumsum(0),
    "one sign": lambda: noise() + noise()[:, :1, :1],
    "loud row": lambda: with_row(signal(), lambda row: 10 * row),
    "constant row": lambda: with_row(signal(), torch.zeros_like),
}
HARD = {
    "huge": lambda: signal() * 1e18,
    "tiny": lambda: signal() * 1e-22,
    "hardly any noise": lambda: noise()[:, :, :1] * noise()[0, 0] + 1e-5 * noise(),
    "one wild row": lambda: with_row(signal(), lambda row: 1e6 * row),
    "one row past float32": lambda: with_row(signal(), lambda row: 1e20 * row),
    "equal fibres": lambda: noise()[:, :, :1].expand(SHAPE),
}


@pytest.fixture(autouse=True, params=["auto", "reference"])
def _backend(request):
    with tfm.use_backend(request.param):
        yield


@pytest.fixture
def calls(monkeypatch):
    """Screens even small series, and collects each call's arguments and result."""
    seen = []

    def spy(*arguments):
        seen.append((*arguments, screening.shortlist(*arguments)))
        return seen[-1][-1]

    monkeypatch.setattr(screening, "_LEAST_MULTIPLY_ADDS", 0)
    monkeypatch.setattr(selection, "shortlist", spy)
    return seen


@pytest.mark.parametrize("method", ["pre_averaging", "max_ratio"])
@pytest.mark.parametrize("kind", [*ORDINARY, *HARD])
def test_screening_changes_no_result(kind, method, calls, monkeypatch):
    x = (ORDINARY | HARD)[kind]()
    screened = estimate(method, x, 1)
    if kind in ORDINARY:
        assert max(len(kept.weights) for *_, kept in calls) < 50
    monkeypatch.setattr(screening, "_LEAST_MULTIPLY_ADDS", math.inf)
    plain = estimate(method, x, 1)
    assert [len(kept.weights) for *_, kept in calls[2:]] == [200, 200]
    assert distance(screened, plain) < 1e-10
    for ours, values in zip(screened.eigenvalues, plain.eigenvalues, strict=True):
        assert_close(ours, values, rtol=0, atol=1e-12 * values[0].item())


def test_a_rare_sample_that_overflows_float32_is_not_lost(calls):
    x = signal()
    x[:, 0, 0] *= 1e25
    estimate("pre_averaging", x, subset_size=1)
    assert [len(kept.weights) for *_, kept in calls] == [200, 200]
    assert not any(samples.weights[:2, 0].any() for _, samples, *_ in calls)  # Past the trial.


def test_screened_pre_averaging_is_its_formula(calls):
    x = signal()
    model = estimate("pre_averaging", x)
    assert len(calls) == 2
    for _, (mode, subsets, *_), index, n_keep, _ in calls:
        average = literal.pre_average(x.numpy(), subsets.numpy(), mode, n_keep, index)
        assert distance([model.loadings[mode]], [literal.leading(average, 2)]) < 1e-10


@pytest.mark.parametrize("kind", ORDINARY)
def test_rounding_stays_within_the_allowance(kind, calls):
    estimate("pre_averaging", ORDINARY[kind]())
    assert len(calls) == 2
    for series, samples, *_ in calls:
        exact = torch.linalg.eigvalsh(series.whole().scatter(samples.weights, samples.mode)[0])
        rough = torch.cat([spectrum(batch[0]) for batch in rough_scatters(series, samples)])
        error = (rough - exact.flip(1)).abs().max() / exact.max()
        assert 1e-9 < error < screening.relative_error(series, samples.mode)


def test_no_error_within_the_allowance_loses_a_best_sample():
    random, rounding = np.random.default_rng(0), 0.002
    for _ in range(200):
        exact = random.uniform([50, 0.1], [100, 3], (40, 2))
        rough = exact + random.choice([-1, 1], exact.shape) * 0.99 * rounding * exact.max()
        best = np.argsort(exact[:, 0] / exact[:, 1])[-3:]
        assert set(best) <= set(screening.contenders(rough.clip(0), rounding, 3))


@pytest.mark.parametrize("kind", [*ORDINARY, *HARD])
def test_screened_resamples_change_no_vote(kind, monkeypatch, recwarn):
    x = (ORDINARY | HARD)[kind]()
    plain = tfm.bootstrap_rank(x, generator=seeded())
    monkeypatch.setattr(screening, "_LEAST_MULTIPLY_ADDS", 0)
    screened = tfm.bootstrap_rank(x, generator=seeded())
    assert (screened.rank, screened.thresholds) == (plain.rank, plain.thresholds)
    assert_close(screened.votes, plain.votes)
    assert_close([s[:1] for s in screened.spectra], [s[:1] for s in plain.spectra])


def test_thresholds_within_rounding_of_the_resamples_change_no_vote():
    """Each threshold lies far closer to an eigenvalue than float32 can tell."""
    random = np.random.default_rng(0)
    x = signal()
    x, weights = (
        x - x.mean(0),
        0.5 + torch.rand(9, SHAPE[2], dtype=torch.float64, generator=seeded()),
    )
    scatters = len(x) * tfm.ops.projected_covariance(x, weights, 0)
    scales = scatters.diagonal(0, 1, 2).rsqrt()
    spectra = torch.linalg.eigvalsh(scatters * scales[:, None] * scales[..., None]).flip(1).numpy()
    for _ in range(100):
        near = random.choice(spectra[1:, :4].ravel(), random.integers(1, 6), replace=False)
        ballot = Ballot(np.sort(near + random.choice([-1e-10, 1e-10], len(near))), 1, 2)
        with torch.no_grad():
            count = resample_vote(x[None], 0 * x[:1], weights, 0, ballot, (scatters[:1], 2e-6))
        assert count[:3] == literal.vote(spectra, *ballot)


def test_no_error_within_the_allowance_changes_a_vote():
    random, n_doubted = np.random.default_rng(0), 0
    for _ in range(400):
        ballot = Ballot(np.linspace(1, 3, 40), random.integers(0, 3), random.integers(2, 4))
        exact = -np.sort(-random.uniform(0, 3.2, 5) - random.normal(0, 0.2, (9, 5)))
        errors = np.r_[0, random.uniform(0, 0.03, 8)]
        spectra = -np.sort(-exact - errors[:, None] * random.choice([-0.99, 0.99], exact.shape))
        rows = in_doubt(spectra, errors, ballot)
        spectra[rows], n_doubted = exact[rows], n_doubted + len(rows)
        assert vote(spectra, ballot)[:3] == literal.vote(exact, *ballot)
    assert 0 < n_doubted < 400 * 8 / 2
