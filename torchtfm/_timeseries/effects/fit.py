"""Chooses the terms that validation bears out, and fits them together."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries.effects import candidates, tuning
from torchtfm._timeseries.effects.closures import find_closures
from torchtfm._timeseries.effects.design import CALENDAR, Design, Term
from torchtfm._timeseries.effects.effects import Effects, FittedTerm
from torchtfm._timeseries.effects.regression import Regression, Verdict
from torchtfm._timeseries.smoothing import moving_average


class EffectsFit(NamedTuple):
    effects: Effects
    held_out: Effects  # With the slopes of a fit that lacks the last quarter.


def fit_effects(
    values: Tensor, design: Design, seasons: tuple[int, ...], calendar: list[Term]
) -> EffectsFit:
    """For (series, T) values. The covariates' terms are tried, and those of the `calendar`.

    Data that are hardly ever negative get relative effects, unless added ones fit them better.
    """
    closures = find_closures(values, design, candidates.event_terms(design, calendar))
    for closure in closures:
        values = values.masked_fill(closure.cells(design), torch.nan)
    centre = values.new_zeros(len(values), 1, dtype=torch.float32)
    empty = Effects(design.scalings, design.holidays, closures, (), centre, None, 0)
    spread = (values - values.nanmean(1, True)).abs().nanmean(1, True).nan_to_num(0)
    added = empty._replace(unit=spread)
    is_signed = bool((values < 0).sum() > tuning.STRAY_NEGATIVES * (~values.isnan()).sum())
    fit = EffectsFit(*[added if is_signed else empty] * 2)
    waiting = [*candidates.covariate_terms(design), *calendar]
    tried: list[Term] = []
    for done in range(tuning.SELECTION_ROUNDS):
        kept = [fitted.term for fitted in fit.effects.terms]
        finer = [new for term in kept for new in candidates.finer_terms(term, design, seasons)]
        # What failed while large effects were still in the data gets a second try.
        again = waiting if done < 2 else []
        waiting = [
            t for t in dict.fromkeys([*again, *finer]) if t not in (kept if again else tried)
        ]
        tried += waiting
        if not waiting:
            break
        regression = _regression(values, design, seasons, fit.effects)
        passed = _screened(regression, waiting)
        fit = _fitted(regression, design, fit.effects, [*kept, *passed])
        if not (passed and fit.effects.terms):
            break
    if not fit.effects.terms:
        return EffectsFit(empty, empty)

    def refitted(effects: Effects) -> EffectsFit:
        terms = [fitted.term for fitted in fit.effects.terms]
        return _fitted(_regression(values, design, seasons, effects), design, effects, terms)

    fits = [refitted(fit.effects)]
    # A short history shows too little of the calendar to tell the two kinds apart.
    is_telling = fit.effects.sources != {CALENDAR} or design.length >= tuning.LEAST_FOR_LINK
    if is_telling and not is_signed:
        fits.append(refitted(added))
        errors = [_error(values, design, seasons, one.effects) for one in fits]
        if errors[1] < errors[0] - tuning.RELATIVE_FAVOUR:
            return refitted(fits[1].effects)
    return fits[0]


def _regression(
    values: Tensor, design: Design, seasons: tuple[int, ...], effects: Effects
) -> Regression:
    """A Newton step for relative effects: the shift that zeros need also damps the logarithm."""
    rest = effects.at(design).removed(values) if effects.terms else values
    if effects.unit is not None:
        rest = (rest - rest.nanmean(1, True)) / effects.unit.where(effects.unit > 0, 1)
    else:
        rest = rest.clamp_min(0)
        zeros = (rest == 0).sum(1, True) / (~rest.isnan()).sum(1, True).clamp_min(1)
        shift = rest.nanmean(1, True) * (tuning.LOG_SHIFT + tuning.SHIFT_PER_ZERO * zeros)
        rest = rest / shift.where(shift > 0, 1)
        rest = rest.log1p() / (rest / (1 + rest)).nanmean(1, True).clamp_min(tuning.LEAST_SLOPE)
    return Regression(design, rest.float(), effects.linear(design), seasons)


def _screened(regression: Regression, terms: list[Term]) -> list[Term]:
    """Those that forecast some of what the ones before them leave. The plainest go first."""
    passed, rest = [], regression.errors.clone()
    for term in sorted(terms, key=lambda term: term.kind not in ("value", "equals")):
        if regression.score(term, rest) > tuning.LEAST_SCORE:
            (slopes,) = regression.fit([term], rest)
            if not _is_weak(term, verdict := regression.verdict(term, slopes, rest)):
                rest.sub_(regression.held_out(term, slopes), alpha=verdict.share)
                passed.append(term)
                continue
        regression.forget(term)
    return passed


def _fitted(regression: Regression, design: Design, like: Effects, terms: list[Term]) -> EffectsFit:
    """Backward elimination: a term stays only if it forecasts what the others leave."""
    found: list[tuple[Term, Tensor, Verdict]] = []
    while terms and len(found) != len(terms):
        pairs = list(zip(terms, regression.fit(terms, regression.target), strict=True))
        rest = regression.target.clone()
        for pair in pairs:
            rest -= regression.held_out(*pair)
        found = [(*p, regression.verdict(*p, rest + regression.held_out(*p))) for p in pairs]
        weak = sorted(
            (one for one in found if _is_weak(one[0], one[2])), key=lambda one: one[2].evidence
        )
        # Of terms that are alike, each looks weak beside the others. So the best of them stay.
        hopeless = sum(not verdict.evidence > 1 for *_, verdict in weak[:-1])
        dropped = [term for term, *_ in weak[: max(hopeless, (len(weak) + 1) // 2)]]
        terms = [term for term in terms if term not in dropped]

    def effects(fit: int) -> Effects:
        kept = [FittedTerm(t, slopes[fit] * v.share, v.evidence) for t, slopes, v in found if terms]
        plain = like._replace(terms=tuple(kept), centre=like.centre * 0, bound=torch.inf)
        linear = plain.linear(design)
        centre = linear.mean(1, True)
        bound = float((linear - centre).abs().max()) + tuning.LOG_MARGIN
        return plain._replace(centre=centre, bound=min(bound, tuning.LARGEST_LOG))

    return EffectsFit(effects(-1), effects(-2))


def _is_weak(term: Term, verdict: Verdict) -> bool:
    is_unasked = term.source == CALENDAR and term.kind not in ("holidays", "each holiday", "cycle")
    return not verdict.evidence >= (tuning.EVIDENCE_UNASKED if is_unasked else tuning.EVIDENCE)


def _error(values: Tensor, design: Design, seasons: tuple[int, ...], effects: Effects) -> float:
    """The mean logarithm of each series' absolute error one step ahead, in the data's units."""
    adjustment = effects.at(design)
    rest = adjustment.removed(values)
    unit = (values - values.nanmean(1, True)).abs().nanmean(1, True)
    rest = ((rest - rest.nanmean(1, True)) / unit.where(unit > 0, torch.nan)).float()
    errors = Regression(design, rest, 0, seasons).errors
    # The filter lags behind a trend, which is no fault of either kind of effect.
    errors = (
        errors - moving_average(errors, min(tuning.LEAST_VOLATILITY_WINDOW, design.length))
    ).abs()
    errors = errors * adjustment.effect if adjustment.is_relative else errors
    return float((errors.where(~rest.isnan(), torch.nan).nanmean(1) + 1e-9).log().nanmean())
