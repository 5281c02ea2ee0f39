"""Noise that is correlated between rows, and what the default fit says of itself."""

import re
import warnings

import numpy as np
import pytest
import torch

import torchtfm as tfm
from helpers import IN_DOUBT, choose, distance, estimate, hide, seeded

DESIGNS = [(100, (40, 40), (2, 2)), (200, (20, 15), (3, 2)), (150, (12, 15, 10), (2, 3, 1))]


def correlated(n_times, dims, rank, rho, seed=0, **options):
    options |= {"loading_range": (-1, 1), "noise": "neighbours", "correlation": rho}
    return tfm.simulate(n_times, dims, rank, generator=seeded(seed), **options)


@pytest.mark.parametrize("rho", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("design", DESIGNS)
def test_the_rank_and_the_loadings_are_found(design, rho, device):
    truths = [correlated(*design, rho, seed, device=device) for seed in range(900, 903)]
    assert [choose("contrast", t.x).rank for t in truths] == [design[2]] * 3
    assert np.median([distance(estimate("whitened", t.x, t.rank), t) for t in truths]) < 0.04


def test_diagonal_noise_is_fooled_and_full_noise_is_not():
    truth = correlated(*DESIGNS[2], 0.8)
    errors = [
        distance(estimate("whitened", truth.x, truth.rank, noise=n), truth)
        for n in ("diagonal", "full")
    ]
    assert errors[0] > 0.9 > 0.02 > errors[1]
    assert choose("contrast", truth.x, noise="full").rank == truth.rank
    with warnings.catch_warnings(action="ignore"):
        assert choose("contrast", truth.x, noise="diagonal").rank != truth.rank


def test_correlated_noise_alone_has_no_factor():
    assert choose("contrast", correlated(*DESIGNS[1], 0.6).noise).rank == (0, 0)


@pytest.mark.parametrize(("setting", "least"), [("Ia", 10), ("IIb", 10), ("IIIb", 10), ("IIIa", 5)])
def test_auto_stands_back_in_the_papers_settings(setting, least):
    """In IIIa a start often misses the factors, and what it leaves is then truly correlated."""
    ratios = []
    for seed in range(10):
        truth = tfm.simulate_setting(setting, generator=seeded(seed))
        auto, diagonal = (estimate("whitened", truth.x, noise=n) for n in ("auto", "diagonal"))
        ratios.append(distance(auto, truth) / distance(diagonal, truth))
    assert ratios.count(1) >= least
    assert np.mean(ratios) < 1.05


@pytest.mark.parametrize(("dims", "rank"), [((30, 30), (1, 9)), ((30, 10), (3, 7))])
def test_many_factors_are_not_taken_for_correlation(dims, rank, draw):
    for seed in range(3):
        assert choose("contrast", draw(100, dims, rank, seed, noise_scale=1).x).rank == rank


def test_the_order_of_the_rows_does_not_matter():
    x, order = correlated(*DESIGNS[1], 0.7).x, torch.randperm(20, generator=seeded())
    first, second = estimate("whitened", x, (3, 2)).loadings
    assert distance(estimate("whitened", x[:, order], (3, 2)), [first[order], second]) < 1e-6


def test_each_member_of_a_batch_is_judged_alone():
    x = torch.stack([correlated(100, (20, 15), 2, rho).x for rho in (0.7, 0)])
    batch = estimate("whitened", x, batch_dims=1)
    for member, alone in enumerate(x):
        assert distance([a[member] for a in batch.loadings], estimate("whitened", alone)) < 1e-6


def test_chunks_and_gaps():
    truth = correlated(700, (10, 30), 2, 0.7)  # Long enough that times are skipped.
    chunked = tfm.Chunked(truth.x.numpy(), memory=1 << 20)
    assert distance(estimate("whitened", chunked), estimate("whitened", truth.x)) < 1e-8
    gappy = hide(truth.x[:200], 0.1)
    assert choose("contrast", gappy, allow_missing=True).rank == (2, 2)
    assert distance(estimate("whitened", gappy, allow_missing=True), truth) < 0.06


def test_full_names_a_mode_that_it_cannot_serve(draw):
    with pytest.warns(UserWarning, match="only scales the rows of mode 0: "):
        estimate("whitened", draw(40, (300, 6)).x, noise="full")
    with pytest.raises(ValueError, match="noise must be one of 'auto', 'diagonal', 'full'"):
        choose("contrast", draw().x, noise=True)


def fit_and_doubt(x, *rank):
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = tfm.fit(x, *rank, generator=seeded())
    advice = 'fit(x, "contrast", method="whitened")'
    return model, any(advice in str(warning.message) for warning in caught)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_default_fit_warns_when_it_is_wrong(design):
    outcomes = []
    for seed in range(900, 906):
        truth = correlated(*design, 0.8, seed)
        for model, has_warned in (fit_and_doubt(truth.x), fit_and_doubt(truth.x, truth.rank)):
            outcomes += [has_warned] if distance(model, truth) > 0.5 else []
    assert len(outcomes) > 3
    assert all(outcomes)


def test_it_is_silent_on_clear_factors_even_at_too_low_a_rank():
    for seed in range(10):
        x = tfm.simulate_setting("Ia", generator=seeded(seed)).x
        warned = [fit_and_doubt(x, rank)[1] for rank in ("bootstrap", 1, 2, 4)]
        assert warned == [False, False, False, True]


def test_it_warns_of_a_lost_weak_factor_and_of_no_right_fit():
    outcomes = set()
    for seed in range(900, 912):
        truth = tfm.simulate_setting("IIIb", generator=seeded(seed))
        model, has_warned = fit_and_doubt(truth.x)
        outcomes.add((distance(model, truth) > 0.5, has_warned))
    assert outcomes == {(True, True), (False, False)}


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_it_names_hooi_only_if_that_explains_much_more(gaps):
    """Projection sees only what interacts with the strongest direction, and so no diagonal core."""
    bases = [torch.linalg.qr(torch.randn(12, 12, generator=seeded(n)))[0] for n in (1, 2)]
    factors = torch.randn(300, 12, generator=seeded()) * 0.85 ** torch.arange(12.0)
    x = bases[0] @ factors.diag_embed() @ bases[1].T + 0.2 * torch.randn(300, 12, 12)
    x, options = hide(x, gaps), {"allow_missing": True}
    with pytest.warns(
        tfm.FitWarning, match=r'fit\(x, \(3, 3\), method="hooi"\) explains'
    ) as caught:
        model = tfm.fit(x, 3, generator=seeded(), **options)
    shares = [
        tfm.explained_variance(x, one, **options) for one in (model, tfm.hooi(x, 3, **options))
    ]
    stated = re.findall(r"([\d.]+)%", str(caught[0].message))
    assert [float(share) / 100 for share in stated] == pytest.approx(
        list(map(float, shares)), abs=0.002
    )
    assert not fit_and_doubt(torch.randn(300, 12), 3)[1]


@IN_DOUBT
def test_converged_tells_harmless_cycles_from_lost_runs():
    cycles, lost = [], []
    for seed in range(40):
        for setting, found in (("Ia", cycles), ("IIIa", lost)):
            truth = tfm.simulate_setting(setting, 60, (30, 30), generator=seeded(seed))
            model = tfm.fit(truth.x, 2, generator=seeded())
            if model.cycle if setting == "Ia" else not model.converged:
                found.append((model.converged, distance(model, truth) < 0.2))
    assert set(cycles) == {(True, True)}
    assert lost.count((False, False)) > 0.8 * len(lost) > 0
