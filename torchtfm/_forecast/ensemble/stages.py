"""The stages of the ensemble's fit: effects, seasons, members, intervals and the correction."""

import dataclasses

import torch

from torchtfm._base.progress import Progress
from torchtfm._calendar.holidays import Holidays
from torchtfm._forecast.correction.fit import PastErrors, fit_correction
from torchtfm._forecast.correction.tuning import LEAST_LENGTH
from torchtfm._forecast.ensemble.correcting import chosen_sources, situation_of
from torchtfm._forecast.ensemble.adjusting import on_local_clock
from torchtfm._forecast.ensemble.calibration import calibrate
from torchtfm._forecast.ensemble.seasons import choose_seasons
from torchtfm._forecast.ensemble.selection import fit_combination
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.history import History
from torchtfm._timeseries.effects.marginal import marginal_effects
from torchtfm._timeseries.effects.panel import panel_effects
from torchtfm._timeseries.seasonality.periods import Search


def fit_stages(
    history: History,
    config: EnsembleConfig,
    search: Search | None,
    holidays: Holidays | None,
    bar: Progress,
) -> EnsembleState:
    history = on_local_clock(history)[0]
    start, values = history.start, history.values.contiguous()
    history = tested = dataclasses.replace(history, values=values, start=0)
    periods = search or (*config.seasons, *config.fractional_seasons)
    found = panel_effects(values, config.dims, history.known, periods, holidays, config.uses_calendar)
    effects, design, marginals = None, None, tuple[torch.Tensor, ...]()
    if found:
        (effects, held_out), design = found
        marginals = marginal_effects(effects, design, values)
        if not effects.is_empty:
            adjustment = effects.at(design)
            history = history.with_values(adjustment.removed(values))
            # Validation must not see effects that were fitted to the times that it scores.
            tested = history.with_values(held_out.at(design).removed(values))
            values = values.masked_fill(adjustment.is_closed, torch.nan)
    if search:
        config = config._replace(seasons=choose_seasons(tested, config, search))
    combination, split, errors = fit_combination(history, tested, config, bar)
    tested = tested.with_values(tested.values.masked_fill(combination.is_constant, torch.nan))
    period = config.seasons[0] if config.seasons else 1
    calibration, scales = calibrate(combination, tested, split, errors, period)
    correction = None
    if history.length >= LEAST_LENGTH if config.nonlinear == "auto" else config.nonlinear:
        sources = chosen_sources(effects, design)
        situation = situation_of(combination, tested, config.seasons, 0, found and (held_out, design), sources)
        past = PastErrors(errors, scales, split.scored, split.steps)
        correction = fit_correction(situation, past, calibration.quantiles, sources)
    none = values.new_empty(0, 1)
    extremes = history.with_values(values).extremes()
    parts = combination, calibration, none, none, *extremes, effects, marginals, correction
    return EnsembleState(config, start, *parts)
