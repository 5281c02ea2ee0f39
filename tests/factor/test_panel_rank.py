"""The rank of a plain panel, K = 1."""

import pytest
import torch

import torchtfm as tfm
from helpers import IN_DOUBT, choose, persistent, seeded

EACH_RULE = pytest.mark.parametrize("rule", ["bootstrap", "contrast"])


def panel(n_times, size, strengths, memory=0.0, seed=0):
    random = {"generator": seeded(seed), "dtype": torch.float64}
    loadings = torch.randn(len(strengths), size, **random) * torch.tensor(strengths)[:, None]
    noise = persistent(n_times, size, slope=memory, seed=seed + 1) * (
        0.5 + torch.rand(size, **random)
    )
    return persistent(n_times, len(strengths), slope=0.5, seed=seed + 2) @ loadings + noise


@IN_DOUBT
@pytest.mark.parametrize("memory", [0, 0.8])
@pytest.mark.parametrize("shape", [(120, 120), (70, 1500), (50, 3000), (500, 20), (50, 30)])
def test_the_default_finds_three_clear_factors(shape, memory, device):
    samples = [panel(*shape, (1.0, 1, 1), memory, seed).to(device) for seed in (10, 20, 30)]
    assert [tfm.fit(x).rank for x in samples] == [(3,)] * 3


@EACH_RULE
def test_one_factor_may_dwarf_the_others(rule):
    evidence = choose(rule, panel(200, 100, (10.0, 1, 1, 0.7, 0.7)))
    assert evidence.rank == (5,)
    assert (evidence.spectra[0] > evidence.thresholds[0]).sum() == 5


def test_noise_alone_gives_the_least_rank_allowed():
    x = panel(100, 200, (0.0,), memory=0.8)
    assert tfm.contrast_rank(x).rank == tfm.bootstrap_rank(x, min_rank=0).rank == (0,)
    evidence = tfm.bootstrap_rank(x)
    assert evidence.rank == (1,)
    assert evidence.votes[0].tolist() == [0, 1] + [0] * 9


@EACH_RULE
def test_a_rank_past_the_cap_is_named(rule):
    with pytest.warns(
        UserWarning, match=f"max_rank=10 limits the rank of mode 0; call {rule}_rank"
    ):
        assert choose(rule, panel(200, 100, (1.0,) * 13)).rank == (10,)


@EACH_RULE
def test_factors_that_fade_by_degrees_count_behind_a_dominant_one(rule):
    """No eigenvalue after the first is 1.6 times the next."""
    strengths = torch.tensor([100, 20, 18, 16, 12, 9, 6, 4, 2.7, 1.8, 1.2, 0.8]).sqrt()
    loadings = torch.linalg.qr(torch.randn(120, 12, generator=seeded()))[0] * strengths
    x = torch.randn(1500, 12, generator=seeded(1)) @ loadings.T + torch.randn(
        1500, 120, generator=seeded(2)
    )
    evidence = choose(rule, x)
    assert (evidence.spectra[0][1:-1] / evidence.spectra[0][2:]).max() < 1.6
    assert evidence.rank == (7,)
