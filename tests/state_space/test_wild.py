"""Wild times and typos, in a fit and in the data that a model is later given."""

import functools

import pytest
import torch

import torchtfm as tfm
from benchmarks.tasks.economy import SLOW, WILD_KINDS, economy
from helpers import rms

SPELL = slice(120, 130)
fit = functools.partial(tfm.state_space, rank=(1, 2), aggregated=SLOW)


@pytest.mark.parametrize("kind", WILD_KINDS)
def test_later_nowcasts_are_as_good_as_with_the_wild_months_masked(kind):
    errors = []
    for seed in range(900, 903):
        world = economy(240, (6, 8), (1, 2), seed, wild=kind, wild_times=SPELL)
        masked = world.x.clone()
        masked[SPELL] = masked[130:134, :, -1] = torch.nan
        with pytest.warns(tfm.OutlierWarning, match=r"at the times .*12\d"):
            model = fit(world.x[:144])
        assert set(model.wild_times) <= set(range(120, 134))
        for x, one in [(world.x.clone(), model), (masked, fit(masked[:144]))]:
            x[144:, :, -1] = torch.nan
            errors.append(((tfm.impute(x, one) - world.truth) / world.truth[:120].std(0))[144:])
    ours, best = (rms(torch.stack(errors[start::2])[..., -1]) for start in (0, 1))
    assert ours < 1.1 * best


@functools.cache
def calm():
    world = economy(180, (6, 8), (1, 2), 7, noise=0.5)
    return world.vintage(180), fit(world.vintage(180)), world.truth.std(0)


@pytest.mark.parametrize("typo", [1e4, -9999e6, 1e300])
def test_a_typo_is_named_and_changes_neither_the_fit_nor_the_nowcast(typo):
    x, model, spread = calm()
    spoilt, masked = x.clone(), x.clone()
    spoilt[40, 1, 1], spoilt[-1, 0, 0], masked[-1, 0, 0] = typo, typo, torch.nan
    with pytest.warns(tfm.OutlierWarning, match=r"at the cells \(179, 0, 0\), \(40, 1, 1\);"):
        refitted = fit(spoilt)
    for one in (model, refitted):
        with pytest.warns(tfm.OutlierWarning, match=r"at the cells \(179, 0, 0\);"):
            change = (tfm.impute(spoilt, one) - tfm.impute(masked, model)) / spread
        assert change[-1, :, -1].abs().max() < 0.03


@pytest.mark.parametrize("sentinel", [1e6, 1e300])
@pytest.mark.parametrize("time", [0, 100, 179])
@pytest.mark.parametrize("count", [1, 48])
def test_a_row_that_holds_only_sentinels_is_a_gap(sentinel, time, count):
    x, model, spread = calm()
    spoilt, masked = x.clone(), x.clone()
    spoilt[time] = masked[time] = torch.nan
    spoilt[time].view(-1)[:count] = (0 * x[time] + sentinel).flatten()[:count]
    with pytest.warns(tfm.OutlierWarning, match=f"at the (times {time}|cells .{time}, 0, 0)"):
        forecasts = [tfm.forecast(spoilt, one, 1) for one in (model, fit(spoilt))]
    assert ((torch.cat(forecasts) - tfm.forecast(masked, model, 1)) / spread).abs().max() < 0.06


def test_robust_false_takes_all_as_it_is():
    x, _, spread = calm()
    model, spoilt = fit(x, robust=False), x.clone()
    spoilt[-1, 0, 0] = 1e6
    change = (tfm.impute(spoilt, model) - tfm.impute(x, model)) / spread
    assert change[-1, :, -1].abs().max() > 1


def test_a_crash_is_followed_as_it_happens_and_its_news_adds_up():
    world = economy(180, (6, 8), (1, 2), 7, noise=0.5, wild="scaled", wild_times=slice(177, 180))
    old, new, (_, model, _) = world.vintage(178), world.vintage(180), calm()
    with pytest.warns(tfm.OutlierWarning, match="at the times 17"):
        low, now, high = tfm.impute(new, model, quantiles=[0.05, 0.5, 0.95])[:, -1, :, -1]
    truth, usual = world.truth[-1, :, -1], model.mean[:, -1]
    assert rms(now - truth) < 0.6 * rms(usual - truth)
    assert ((low < truth) & (truth < high)).sum() >= 4
    with pytest.warns(tfm.OutlierWarning):
        story = tfm.news(old, new, model, (-1, 0, -1))
    assert (story.revision, story.after) == (0, pytest.approx(now[0]))
    assert story.before + float(story.impacts.sum()) == pytest.approx(story.after, abs=1e-10)


def test_a_scenario_is_never_taken_to_be_wild():
    x, model, spread = calm()
    base = tfm.forecast(x, model, 1)
    moves = [
        tfm.forecast(x, model, 1, scenario={(0, 0): [base[0, 0, 0] + size * spread[0, 0]]}) - base
        for size in (1, 100)
    ]
    torch.testing.assert_close(moves[1], 100 * moves[0])
