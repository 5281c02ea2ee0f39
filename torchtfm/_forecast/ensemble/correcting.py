"""Joins the nonlinear correction to the ensemble."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.correction import tuning
from torchtfm._forecast.correction.correction import Correction, corrected
from torchtfm._forecast.correction.features import Queries, Situation
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.validation import step_shares
from torchtfm._forecast.error_quantiles import at_scores
from torchtfm._forecast.history import History
from torchtfm._timeseries.effects.design import CALENDAR, Design
from torchtfm._timeseries.effects.effects import Effects

_SCORES_AVERAGED = 200


class Reshaping(NamedTuple):
    """The correction of one forecast. It turns normal scores into errors over their scales."""

    outputs: Tensor  # (series, steps, 3)
    quantiles: Tensor

    def standard(self, scores: Tensor) -> Tensor:
        return corrected(self.outputs, at_scores(self.quantiles, scores))

    def shift(self, linear: Tensor) -> Tensor:
        """(series, steps): the change in the mean, from errors that have the `linear` quantiles."""
        levels = (torch.arange(_SCORES_AVERAGED, device=linear.device).float() + 0.5) / _SCORES_AVERAGED
        scores = torch.special.ndtri(levels)
        errors = at_scores(self.quantiles, scores)
        halves = errors.clamp_max(0).mean(), errors.clamp_min(0).mean()
        mean = corrected(self.outputs, halves[0]) + corrected(self.outputs, halves[1])
        return mean - self.outputs[..., 0] - at_scores(linear, scores).mean()


def chosen_sources(effects: Effects | None, design: Design | None) -> tuple[int, ...]:
    """The numeric covariates with the most evidence."""
    if effects is None or design is None:
        return ()
    ranked = sorted(effects.terms, key=lambda fitted: -fitted.evidence)
    sources = dict.fromkeys(f.term.source for f in ranked if f.term.source != CALENDAR)
    numeric = [source for source in sources if design.known.covariates[source].categories is None]
    return tuple(numeric[: tuning.MOST_COVARIATES])


def situation_of(
    combination: Combination,
    history: History,
    seasons: tuple[int, ...],
    ahead: int,
    effects: tuple[Effects, Design] | None,
    sources: tuple[int, ...],
) -> Situation:
    """`history` is what the effects leave."""
    terms, scaling = combination.terms[0], combination.scaling
    usual = terms.at(history, 0, history.length + ahead)
    values = terms.residuals(history) + usual[:, : history.length]
    zero, drivers = scaling.forward(torch.zeros_like(scaling.level)), []
    if effects is not None and effects[0].terms:
        fitted, design = effects
        unit = zero.abs() if fitted.unit is None else (fitted.unit / scaling.scale).float()
        drivers = [(fitted.linear(design) * unit).view(*history.dims, -1)]
        drivers += map(design.standardized, sources)
    return Situation(values, usual, zero, tuple(drivers), history.dims, seasons, history.start)


def reshaping(
    correction: Correction, combination: Combination, situation: Situation, means: Tensor, scales: Tensor
) -> Reshaping:
    """For the (series, steps) forecasts that follow the situation."""
    count, scaling = means.shape[1], combination.scaling
    cells = torch.arange(means.numel(), device=means.device)
    origins = torch.full_like(cells, situation.values.shape[1] - 1)
    sizes = (scales / scaling.scale).float().flatten().clamp_min(1e-6)
    queries = Queries(cells // count, origins, cells % count + 1, scaling.forward(means).flatten(), sizes)
    outputs = correction.outputs(situation, queries).view(*means.shape, -1)
    shares = step_shares(combination.steps, count, outputs)
    outputs *= (correction.trust @ shares)[:, None]
    outputs[..., 1] += correction.widening @ shares
    return Reshaping(outputs.masked_fill_(combination.is_constant[..., None], 0), correction.quantiles)
