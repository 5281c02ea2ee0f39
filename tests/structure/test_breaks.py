import numpy as np
import pytest
import torch

import torchtfm as tfm
from benchmarks.tasks import regimes
from benchmarks.tasks.regimes import NOISES, NUISANCES, common, parts_of
from building import TESTS
from helpers import hide, seeded, wave
from labelling import labelled, months


def find(x, rank=2, **options):
    return tfm.find_breaks(x, rank, n_resamples=60, generator=seeded(), **options)


def panel(changes=(), length=120, dims=(10, 8), noise=0.5, rank=2, seed=0):
    """Each change is a time, a mode, and which of that mode's loadings hold from then on."""
    rng = np.random.default_rng(seed)
    parts = parts_of((length, *dims), (rank,) * len(dims), NOISES[1], rng)
    versions = [[a, *rng.uniform(-2, 2, (2, *a.shape))] for a in parts.loadings]
    x, loadings = common(parts.factors, parts.loadings), list(parts.loadings)
    for time, mode, version in changes:
        loadings[mode] = versions[mode][version]
        x[time:] = common(parts.factors[time:], loadings)
    return torch.tensor(x + noise * parts.noise)


def assert_found(found, times, modes):
    assert found.modes == modes
    assert found.rows == pytest.approx(times, abs=2)


def test_the_break_in_the_panel_of_mosum_fts(device):
    """Its own statistic peaks three steps late."""
    peer = np.load(TESTS / "data" / "mosum.npz")
    (time,) = find(torch.tensor(peer["x"], device=device), 3).times
    assert abs(time - peer["true_break"][0]) <= 3


def test_new_loadings_are_found_with_their_mode_and_nine_in_ten_within_five_steps():
    misses, designs = [], [((120, 12, 9), (2, 2)), ((150, 8, 7, 6), (1, 2, 2)), ((130, 60), (2,))]
    for noise in NOISES:
        rng = np.random.default_rng(5)
        for shape, rank in designs:
            x, start, mode = regimes.with_a_break(parts_of(shape, rank, noise, rng), rng)
            found = find(x, rank)
            assert (found.modes, found.losses.argmax()) == (((mode,),), mode)
            misses.append(abs(found.times[0] - start) > 5)
    assert np.mean(misses) <= 0.1


@pytest.mark.parametrize("nuisance", NUISANCES)
def test_nothing_else_passes_for_a_break(nuisance):
    rng = np.random.default_rng(6)
    parts = [parts_of((120, 12, 9), (2, 2), noise, rng) for noise in NOISES * 3]
    assert sum(len(find(regimes.without_a_break(one, nuisance, rng)).times) for one in parts) <= 1


@pytest.mark.parametrize(
    ("changes", "times", "modes"),
    [
        ([(80, 0, 1), (160, 0, 0)], [80, 160], ((0,), (0,))),
        ([(60, 1, 1), (120, 0, 1), (190, 0, 2), (190, 1, 2)], [60, 120, 190], ((1,), (0,), (0, 1))),
    ],
)
def test_several_breaks_even_if_one_reverts(changes, times, modes):
    assert_found(find(panel(changes, 240)), times, modes)


@pytest.mark.parametrize("rank", [1, 4])
def test_the_rank_may_be_off(rank):
    assert_found(find(panel([(70, 1, 1)], dims=(12, 10)), rank), [70], ((1,),))


def test_factors_that_take_turns_to_lead_are_no_break_at_too_low_a_rank():
    for seed in range(4):
        parts = parts_of((200, 12, 10), (2, 2), "white", np.random.default_rng(seed))
        parts.factors[:100, 0] *= 2
        parts.factors[100:, 1] *= 2
        assert find(common(parts.factors, parts.loadings) + parts.noise, 1).times == ()


def test_volatility_and_wild_times_are_listed_apart():
    x = panel([(60, 0, 1)], 200)
    x[140:] *= 3
    x[20] *= 50
    x[100, 1, 1] = 1e9  # Which hides the other until it is taken out.
    found = find(labelled(x, "frame"))
    times = months(200)
    assert (found.times, found.modes) == ((times[60],), (("shop",),))
    assert found.wild_times == (times[20], times[100])
    ((time, ratio),) = found.volatility.items()
    assert (times.get_loc(time), ratio) == (pytest.approx(140, abs=3), pytest.approx(3, rel=0.25))
    assert [text in repr(found) for text in ("2006-03-31", "loss in size", "Volatility")] == [
        True
    ] * 3


@pytest.mark.parametrize("flaw", ["new means", "gaps", "a launch", "seasons", "tiny", "no noise"])
def test_flaws_neither_make_a_break_nor_hide_one(flaw):
    for changes in ([], [(75, 1, 1)]):
        x, options = panel(changes, noise=0.5 * (flaw != "no noise")), {"allow_missing": True}
        if flaw == "new means":
            x[40:] += 3 * torch.randn(10, 8)
        if flaw == "a launch":
            x[:50, :3, :4] = torch.nan
        if flaw == "seasons":
            x, options = x + 30 * wave(120, 12, 10, 8), {"seasons": 12}
        x = hide(x, 0.2) if flaw == "gaps" else x.float() * 1e-25 if flaw == "tiny" else x
        assert_found(find(x, **options), [75] * len(changes), ((1,),) * len(changes))


@pytest.mark.parametrize(("dims", "rank"), [((10, 8), 2), ((10, 8), 1), ((30,), 1)])
def test_faint_noise_hides_no_break(dims, rank):
    for seed in range(4):
        x = panel([(75, 0, 1)], dims=dims, noise=0.002, rank=rank, seed=seed)
        assert_found(find(x, rank), [75], ((0,),))


def test_chunks_give_the_same():
    x = panel([(75, 1, 1)])
    x[30] *= 40
    assert repr(find(tfm.Chunked(x.numpy(), memory=1 << 16))) == repr(find(x))


@pytest.mark.parametrize(
    ("shape", "rank", "message"),
    [
        ((36, 5, 4), 2, "too short: find_breaks needs 37 time points, but T is 36"),
        ((60, 3, 2), (3, 2), "span a whole mode"),
        ((60, 5, 4), 5, "rank of mode 1 must be from 1 to 4"),
        ((60, 100), 33, "at most 32 a mode"),
    ],
)
def test_bad_input(shape, rank, message):
    with pytest.raises(ValueError, match=message):
        tfm.find_breaks(torch.randn(shape), rank)
