"""How far a forecast may be out: the guide's own estimate, corrected by the errors in the trial."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._forecast.ensemble.combination import Ensemble
from torchtfm._forecast.ensemble.validation import Trial, between
from torchtfm._forecast.history import History
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._timeseries.seasonality.means import folded

_LARGEST_SCORE, _SCORES = 4.0, 33
_RECENT = 24
_ACTIVITY_POWER = 0.75
_PRIOR_COUNT = 8.0  # The errors that the guide's own estimate is worth.
_DOUBT_COUNT = 24.0  # The same, against a trial that says the guide is too cautious.
_WILDEST = 20.0  # Deviations. One break in a flat series must not set the width of every band.
_BIAS_TIMES = 200  # The length of a trial whose bias is half believed.
_MOST_ERRORS = 1 << 20


class Spread(NamedTuple):
    """An error is the guide's deviation, times some factors, times a draw from one distribution."""

    by_series: Tensor  # (series, 1)
    by_step: Tensor  # At the ensemble's steps.
    by_phase: Tensor
    level_power: float  # Of a forecast's height above zero.
    usual_change: Tensor  # (series, 1)
    quantiles: Tensor  # At evenly spaced normal scores.

    def sizes(self, ensemble: Ensemble, history: History, means: Tensor, late: Tensor) -> Tensor:
        """(series, horizon), for forecasts of series that last reported `late` steps ago."""
        horizon, period = means.shape[1], len(self.by_phase)
        longest, guide = horizon + int(late.max()), ensemble.guide_member
        growth = guide.error_variances(guide.response(longest)).sqrt()
        growth = growth * (self.by_step @ between(ensemble.steps, longest, growth))
        factors = growth.gather(1, late + torch.arange(horizon, device=late.device))
        factors *= self.by_series * self.by_phase[history.times(history.length, horizon) % period]
        recent = history.last(recent_width(period) + 1)
        factors *= _activity(_changes(ensemble, recent), self.usual_change, period)[-1]
        return factors * ensemble.unit(means) * _height(ensemble, means) ** self.level_power

    def standard(self, scores: Tensor) -> Tensor:
        """The errors, in units of `sizes`, that have these normal scores."""
        places = (scores / _LARGEST_SCORE + 1) * (_SCORES - 1) / 2
        below = places.floor().clamp(0, _SCORES - 2).long()
        return self.quantiles[below].lerp(self.quantiles[below + 1], (places - below).float())


def recent_width(period: int) -> int:
    return period * -(-_RECENT // period)


def learn_spread(
    ensemble: Ensemble, history: History, trial: Trial, errors: Tensor, period: int
) -> Spread:
    """From the ensemble's `errors` in the trial."""
    guide, warp, count = ensemble.guide_member, ensemble.outlines[0].warp, trial.count
    changes = _changes(ensemble, history)
    usual_change = changes.nanmean(1, True).nan_to_num(0)
    activity = _activity(changes, usual_change, period)
    growth = guide.error_variances(guide.response(trial.steps[-1])).sqrt()
    ratios, heights = torch.empty_like(errors), torch.empty_like(errors)
    for index, step in enumerate(trial.steps):
        missed = errors[:, index] * warp.scale
        means = history.values[:, -count:].nan_to_num(0) - missed
        size = ensemble.unit(means) * growth[:, step - 1, None] * activity[-count - step : -step]
        ratios[:, index], heights[:, index] = missed / size, _height(ensemble, means).log()
    scored = trial.scored & ratios.isfinite()
    ratios = ratios.where(scored, 0)
    # Errors far ahead overlap, so each says less.
    steps = sent(trial.steps, errors, errors.dtype)
    weights = scored / steps[:, None]

    by_step = _typical(ratios, scored, trial.steps)
    ratios /= by_step[:, None]
    by_series, by_phase = torch.ones_like(usual_change), errors.new_ones(period)
    phases, level_power = history.times(history.length - count, count) % period, 0.0

    def standardized() -> Tensor:
        return ratios / (by_series[..., None] * by_phase[phases] * (level_power * heights).exp())

    def excess() -> Tensor:
        """The score of a Laplace distribution's log scale, with wild errors cut short."""
        sizes = standardized().abs_()
        usual = (sizes * weights).sum() / (weights.sum() + 1e-20)
        return (sizes / (usual + 1e-20)).clamp_max_(8).sub_(1)

    breadth = len(errors) ** 0.5  # Series err together, so they are worth less than their number.
    by_row = weights.sum((1, 2))[:, None]
    centred = heights - ((heights * weights).sum((1, 2))[:, None] / (by_row + 1e-20))[..., None]
    for _ in range(3):
        information = (centred.square() * weights).sum() + _PRIOR_COUNT
        level_power += float((excess() * weights * centred).sum() / information)
        # With the guide's warp, errors grow at most in proportion to the level, and never shrink.
        level_power = min(max(level_power, guide.power - 1), guide.power)
        sums = (excess() * weights).sum((1, 2))[:, None] - _PRIOR_COUNT * by_series.log()
        by_series *= (sums / (by_row + _PRIOR_COUNT)).clamp(-0.9, 9).add(1)
    if period > 1:
        by_time = weights.sum((0, 1))
        mean_excess = (excess() * weights).sum((0, 1)) / (by_time + 1e-20)
        sums, counts = (folded(v[None], period)[0].sum(0) for v in (mean_excess, by_time > 0))
        by_phase = (1 + sums / (counts.float() + 2 + _PRIOR_COUNT / breadth)).roll(
            history.end - count
        )
    widening = _typical(standardized(), scored, trial.steps)
    quantiles = _quantiles((standardized() / widening[:, None])[scored], count)
    by_step = _doubted(by_step * widening, breadth * count / steps.sqrt())
    return Spread(by_series, by_step, by_phase, level_power, usual_change, quantiles)


def _doubted(factors: Tensor, counts: Tensor) -> Tensor:
    """The weights were chosen on the trial, so a few small errors there do not narrow a band."""
    blend = ((counts * factors.square() + _DOUBT_COUNT) / (counts + _DOUBT_COUNT)).sqrt()
    return factors.maximum(blend)


def _height(ensemble: Ensemble, means: Tensor) -> Tensor:
    """A forecast over its series' mean, where zero is the floor, and else 1."""
    warp = ensemble.outlines[0].warp
    ratio = (means.clamp_min(0) + warp.shift) / (warp.level.clamp_min(0) + warp.shift)
    return ratio.where(ensemble.is_floored, 1)


def _changes(ensemble: Ensemble, history: History) -> Tensor:
    """The size of each step of the guide's departures, or NaN."""
    outline = ensemble.outline_of(ensemble.guide_member)
    rest = outline.warp.of(history.values) - outline.at(history, 0, history.length)
    return rest.diff(prepend=torch.full_like(rest[:, :1], torch.nan)).abs_()


def _activity(changes: Tensor, usual: Tensor, period: int) -> Tensor:
    """(T,): a factor for how lively the panel has been up to each time."""
    relative = widened((changes / usual.where(usual > 0, torch.nan)).clamp_max_(10).nanmean(0))
    sums = running_sums_(torch.stack([relative.nan_to_num(0), ~relative.isnan()]))
    width = recent_width(period)
    sums[:, width:] -= sums[:, :-width].clone()
    return ((sums[0] + 1) / (sums[1] + 1)).float().to(changes.device) ** _ACTIVITY_POWER


def _thinned(values: Tensor) -> Tensor:
    return values[:: len(values) // _MOST_ERRORS * 6 + 1]


def _typical(ratios: Tensor, scored: Tensor, steps: tuple[int, ...]) -> Tensor:
    """At each step, the deviation of a normal distribution with the same central 90%."""
    found = [ratios.new_ones(())]
    for index in range(len(steps)):
        sizes = _thinned(ratios[:, index][scored[:, index]].abs())
        found.append(sizes.quantile(0.9) / 1.645 if len(sizes) > 2 else found[-1])
    return torch.stack(found[1:]).clamp_min(1 / _WILDEST)


def _quantiles(errors: Tensor, n_times: int) -> Tensor:
    """The errors' own where there are enough of them, and else those of a heavy-tailed curve."""
    scores = torch.linspace(
        -_LARGEST_SCORE, _LARGEST_SCORE, _SCORES, dtype=errors.dtype, device=errors.device
    )
    curve = scores * (1 + 0.04 * (scores.square() - 1.645**2))
    if len(errors) < 3:
        return curve
    errors, levels = _thinned(errors).clamp(-_WILDEST, _WILDEST), torch.special.ndtr(scores)
    own, middle = errors.quantile(levels), _SCORES // 2
    # A short trial's bias is mostly chance. Only that of the bulk is taken out, not of the tails.
    bias = errors.mean().clamp(own[middle - 3].clamp_max(0), own[middle + 3].clamp_min(0))
    own -= bias * _BIAS_TIMES / (n_times + _BIAS_TIMES)
    beyond = levels.minimum(1 - levels) * min(len(errors), 10 * n_times)
    blend = curve.lerp(own, beyond / (beyond + 5))
    # Much as Student's t does, allow for a width that was itself measured on few times.
    return blend.sort()[0] * (1 + min(2, 1 + 8 / n_times) / n_times)
