"""Joins the nonlinear correction to the ensemble."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.correction import tuning
from torchtfm._forecast.correction.correction import Correction, corrected, mean_error
from torchtfm._forecast.correction.features import Queries, Situation, context_length
from torchtfm._forecast.correction.fit import PastErrors, fit_correction
from torchtfm._forecast.correction.identity import Components
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.ensemble.validation import ValidationSplit, step_shares
from torchtfm._forecast.error_quantiles import at_scores
from torchtfm._forecast.history import History
from torchtfm._timeseries.effects.design import CALENDAR


class Reshaping(NamedTuple):
    """The correction of one forecast, in units of its scales."""

    outputs: Tensor  # (series, steps, 3)
    quantiles: Tensor
    mean: Tensor  # (series, steps)

    def standard(self, scores: Tensor) -> Tensor:
        """The errors that have these normal scores."""
        return corrected(self.outputs, at_scores(self.quantiles, scores))


class SharedCorrection(NamedTuple):
    """A correction that can serve other series than those that it was learnt on."""

    correction: Correction
    components: Components
    length: int  # The last times, which it was learnt on.
    layout: object

    def suited(self, state: EnsembleState, history: History) -> Correction | None:
        """For the series of this fit, unless they would give the network other inputs."""
        if _layout(state) != self.layout:
            return None
        values = _situation(state, history.last(self.length), 0, ()).values
        return self.correction._replace(identity=self.components.scores(values))


def learnt_correction(state: EnsembleState, history: History) -> SharedCorrection | None:
    """From the linear ensemble's rolling errors on the history, which is what the effects leave."""
    config, combination, sources = state.config, state.combination, _sources(state, history)
    least = tuning.LEAST_LENGTH_WITH_COVARIATES if sources else tuning.LEAST_LENGTH
    if not (history.length >= least if config.nonlinear == "auto" else config.nonlinear):
        return None
    most = min(max(tuning.MOST_CELLS // len(history.values), tuning.LEAST_TIMES), tuning.MOST_TIMES)
    count = min(int(history.length * tuning.SHARE_OF_HISTORY), most)
    longest = min(combination.steps[-1] * 4 // 3, history.length - count)
    steps = _steps(longest, len(history.values) * count)
    history = history.last(
        count + longest + max(state.context_length, context_length(config.seasons))
    )
    split = ValidationSplit.at(history, count, steps)
    errors = combination.rolling_errors(history, split)
    scales = state.calibration.past_scales(combination, history, steps, errors)
    past = PastErrors(errors, scales, split.scored, steps)
    situation = _situation(state, history, 0, sources)
    components = Components.fit(situation.values)
    identity, quantiles = components.scores(situation.values), state.calibration.quantiles
    correction = fit_correction(situation, past, identity, quantiles, sources)
    return correction and SharedCorrection(correction, components, history.length, _layout(state))


def reshaping(
    correction: Correction, state: EnsembleState, history: History, means: Tensor, scales: Tensor
) -> Reshaping:
    """For the (series, steps) forecasts that follow the history."""
    count, scaling, trust = means.shape[-1], state.combination.scaling, correction.trust
    cells = torch.arange(means.shape[-2] * count, device=means.device)
    queries = Queries(
        cells // count,
        torch.full_like(cells, history.length - 1),
        cells % count + 1,
        scaling.forward(means).flatten(-2),
        (scales / scaling.scale).float().flatten(-2).clamp_min(1e-6),
    )
    situation = _situation(state, history, count, correction.sources)
    outputs = correction.outputs(situation, queries).view(*means.shape, -1)
    by_step, moves = step_shares(correction.steps, count, outputs), ~state.combination.is_constant
    outputs *= (trust.shares @ by_step * moves)[..., None]
    outputs[..., 1] += trust.widening @ by_step * moves
    mean = mean_error(outputs, trust.quantiles) * (trust.of_mean @ by_step * moves)
    return Reshaping(outputs, trust.quantiles, mean)


def _layout(state: EnsembleState) -> object:
    return bool(state.effects and state.effects.terms), [size > 1 for size in state.config.dims]


def _steps(longest: int, cells: int) -> tuple[int, ...]:
    """1, 2, 4, ..., and on a small panel some between, where errors come cheaply."""
    doubling = {1 << power for power in range(longest.bit_length())}
    between = tuning.STEPS_BETWEEN if cells <= tuning.MOST_CELLS_BETWEEN else ()
    return tuple(sorted(step for step in {*doubling, *between} if step <= longest))


def _sources(state: EnsembleState, history: History) -> tuple[int, ...]:
    """The numeric covariates with the most evidence."""
    ranked = sorted(state.effects.terms if state.effects else (), key=lambda term: -term.evidence)
    sources = dict.fromkeys(term.source for term, *_ in ranked if term.source != CALENDAR)
    numeric = [source for source in sources if history.known.covariates[source].categories is None]
    return tuple(numeric[: tuning.MOST_COVARIATES])


def _situation(
    state: EnsembleState, history: History, ahead: int, sources: tuple[int, ...]
) -> Situation:
    terms, scaling, effects = state.combination.terms[0], state.combination.scaling, state.effects
    usual = terms.at(history, 0, history.length + ahead)
    values = terms.residuals(history) + usual[..., : history.length]
    zero, drivers = scaling.forward(torch.zeros_like(scaling.level)), []
    if effects is not None and effects.terms:
        design = effects.design(history.known, history.dims, history.starts, history.length + ahead)
        unit = zero.abs() if effects.unit is None else (effects.unit / scaling.scale).float()
        drivers = [(effects.linear(design) * unit).unflatten(-2, history.dims)]
        drivers += map(design.standardized, sources)
    seasons, usual = state.config.seasons, usual.expand(*values.shape[:-1], -1)
    return Situation(values, usual, zero, tuple(drivers), history.dims, seasons, history.starts)
