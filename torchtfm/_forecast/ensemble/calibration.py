"""Calibrates prediction intervals: a model's standard errors, corrected by validation errors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.copula import pair_correlations
from torchtfm._forecast.ensemble.validation import ValidationSplit, step_shares
from torchtfm._forecast.error_quantiles import at_scores, error_quantiles, robust_deviations
from torchtfm._forecast.history import History
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.gaps import quotient
from torchtfm._timeseries.seasonality.means import folded


class IntervalCalibration(NamedTuple):
    """`error = s_ih a_i b_h c_phase v^p level^q e`, with e drawn from one distribution.

    s is the covariance member's standard error, and v the panel's recent volatility. The factors
    are fitted to the validation errors, and e has the quantiles of what they leave, as in filtered
    historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).
    """

    by_series: Tensor  # a: (series, 1)
    by_step: Tensor  # b, at the combination's steps.
    by_phase: Tensor  # c
    level_power: float  # q
    usual_change: Tensor  # (series, 1): the mean absolute difference of the residuals.
    quantiles: Tensor  # At evenly spaced normal scores.
    correlations: Tensor | None = None  # The `pair_correlations` of e, from format 5 on.

    def scales(
        self, combination: Combination, history: History, means: Tensor, late: Tensor
    ) -> Tensor:
        """(series, horizon), for forecasts of series last published `late` steps ago."""
        horizon, period = means.shape[-1], len(self.by_phase)
        longest, member = horizon + int(late.max()), combination.covariance_member
        growth = member.error_variances(member.response(longest)).sqrt()
        growth = growth * (self.by_step @ step_shares(combination.steps, longest, growth))
        steps = late + torch.arange(horizon, device=late.device)
        factors = growth.expand(*late.shape[:-1], -1).gather(-1, steps)
        factors *= self.by_series * self.by_phase[history.times(history.length, horizon) % period]
        recent = history.last(volatility_window(period) + 1)
        volatility = _recent_volatility(_changes(combination, recent), self.usual_change, period)
        factors = factors * volatility[..., None, -1:] * member.terms.box_cox.derivative(means)
        return factors * _relative_level(combination, means) ** self.level_power

    def past_scales(
        self, combination: Combination, history: History, steps: tuple[int, ...], errors: Tensor
    ) -> Tensor:
        """Of (series, steps, count) rolling errors, in each series' own scale as they are."""
        count, period = errors.shape[2], len(self.by_phase)
        volatility = _recent_volatility(_changes(combination, history), self.usual_change, period)
        sizes, log_levels = _model_scales(combination, history, steps, errors, volatility)
        by_step = self.by_step @ step_shares(combination.steps, steps[-1], errors)
        sizes *= by_step[[step - 1 for step in steps], None] * self.by_series[..., None]
        sizes *= self.by_phase[history.times(history.length - count, count) % period]
        return sizes.mul_(log_levels.mul_(self.level_power).exp_())

    def standard(self, scores: Tensor) -> Tensor:
        """The errors, in units of `scales`, that have these normal scores."""
        return at_scores(self.quantiles, scores)


def volatility_window(period: int) -> int:
    return period * -(-tuning.VOLATILITY_WINDOW // period)


def calibrate(
    combination: Combination, history: History, split: ValidationSplit, errors: Tensor, period: int
) -> IntervalCalibration:
    """From the combination's validation `errors`, which are (series, steps, count)."""
    member, count = combination.covariance_member, split.count
    changes = _changes(combination, history)
    usual_change = changes.nanmean(1, True).nan_to_num(0)
    volatility = _recent_volatility(changes, usual_change, period)
    sizes, log_levels = _model_scales(combination, history, split.steps, errors, volatility)
    ratios = torch.div(errors, sizes, out=sizes)
    scored = split.scored & (ratios.abs() < torch.inf)
    ratios = ratios.where(scored, 0)
    # Errors far ahead overlap, so each says less.
    steps = sent(split.steps, errors, errors.dtype)
    weights = scored / steps[:, None]

    by_step = robust_deviations(ratios, scored)
    ratios /= by_step[:, None]
    by_series, by_phase = torch.ones_like(usual_change), errors.new_ones(period)
    phases, level_power = (
        history.times(history.length - count, count) % period,
        errors.new_zeros(()),
    )
    total = weights.sum() + 1e-20

    def weighted_excess(sizes: Tensor) -> Tensor:
        """The score of a Laplace distribution's log scale, with outliers winsorised."""
        scales = sizes / by_series[..., None]
        usual = _dot(scales, weights) / total
        return scales.div_(usual + 1e-20).clamp_max_(8).sub_(1).mul_(weights)

    n_effective = len(errors) ** 0.5  # Series err together, so their effective number is smaller.
    by_row = weights.sum((1, 2))[:, None]
    mean_levels = (log_levels * weights).sum((1, 2))[:, None] / (by_row + 1e-20)
    centred = log_levels - mean_levels[..., None]
    information = _dot(centred.square(), weights) + tuning.PRIOR_ERRORS
    power, sizes = member.terms.box_cox.power, ratios.abs()
    for _ in range(3):
        level_power += _dot(weighted_excess(sizes), centred) / information
        # With the Box-Cox transform, errors grow with the level, and at most in proportion.
        level_power.clamp_(power - 1, power)
        levelled = (-level_power * log_levels).exp_().mul_(ratios)
        sizes = levelled.abs()
        sums = weighted_excess(sizes).sum((1, 2))[:, None] - tuning.PRIOR_ERRORS * by_series.log()
        by_series *= (sums / (by_row + tuning.PRIOR_ERRORS)).clamp(-0.9, 9).add(1)
    if period > 1:
        by_time = weights.sum((0, 1))
        mean_excess = weighted_excess(sizes).sum((0, 1)) / (by_time + 1e-20)
        sums, counts = (folded(v[None], period)[0].sum(0) for v in (mean_excess, by_time > 0))
        by_phase = (1 + sums / (counts.float() + 2 + tuning.PRIOR_ERRORS / n_effective)).roll(
            history.end - count
        )
    standard = levelled.div_(by_series[..., None] * by_phase[phases])
    widening = robust_deviations(standard, scored)
    late = robust_deviations(standard[..., count // 2 :], scored[..., count // 2 :])
    standard /= widening[:, None]
    quantiles = error_quantiles(standard.where(scored, torch.nan).flatten(), count)
    shape = quantiles, pair_correlations(standard, history.dims)
    # Recent turbulence is in the volatility already, and passes. A long calming is not, and lasts.
    widening = widening * (late / widening).clamp_max(1) ** tuning.RECENT_SPREAD
    by_step = _shrunk_upwards(by_step * widening, n_effective * count / steps.sqrt())
    return IntervalCalibration(
        by_series, by_step, by_phase, float(level_power), usual_change, *shape
    )


def _dot(these: Tensor, those: Tensor) -> Tensor:
    return (these * those).sum()


def _model_scales(
    combination: Combination,
    history: History,
    steps: tuple[int, ...],
    errors: Tensor,
    volatility: Tensor,
) -> tuple[Tensor, Tensor]:
    """For each rolling error: `s v^p`, and the logarithm of its forecast's level."""
    member, scaling, count = combination.covariance_member, combination.scaling, errors.shape[2]
    growth = member.error_variances(member.response(steps[-1])).sqrt()
    sizes, log_levels = torch.empty_like(errors), torch.empty_like(errors)
    for index, step in enumerate(steps):
        error = errors[:, index] * scaling.scale
        means = history.values[:, -count:].nan_to_num(0) - error
        size = member.terms.box_cox.derivative(means) * growth[:, step - 1, None]
        sizes[:, index] = size * volatility[-count - step : -step] / scaling.scale
        log_levels[:, index] = _relative_level(combination, means).log()
    return sizes, log_levels


def _shrunk_upwards(factors: Tensor, counts: Tensor) -> Tensor:
    """Shrinks factors below 1 towards 1, since the weights were chosen on these same errors."""
    prior = tuning.PRIOR_ERRORS_TO_NARROW
    blend = ((counts * factors.square() + prior) / (counts + prior)).sqrt()
    return factors.maximum(blend)


def _relative_level(combination: Combination, means: Tensor) -> Tensor:
    """A forecast over its series' mean, where zero is the floor, and else 1."""
    scaling = combination.scaling
    ratio = (means.clamp_min(0) + scaling.shift) / (scaling.level.clamp_min(0) + scaling.shift)
    return ratio.where(combination.is_floored, 1)


def _changes(combination: Combination, history: History) -> Tensor:
    """The absolute differences of the covariance member's residuals, or NaN."""
    terms = combination.covariance_member.terms
    rest = terms.box_cox.forward(history.values) - terms.at(history, 0, history.length)
    return rest.diff(prepend=torch.full_like(rest[..., :1], torch.nan)).abs_()


def _recent_volatility(changes: Tensor, usual: Tensor, period: int) -> Tensor:
    """(T,): the panel's volatility up to each time, relative to the usual, to a power."""
    relative = quotient(changes, usual.where(usual > 0, torch.nan)).clamp_max_(10)
    relative = widened(relative.nanmean(-2))
    sums = running_sums_(torch.stack([relative.nan_to_num(0), ~relative.isnan()]))
    width = volatility_window(period)
    sums[..., width:] -= sums[..., :-width].clone()
    return ((sums[0] + 1) / (sums[1] + 1)).float().to(changes.device) ** tuning.VOLATILITY_POWER
