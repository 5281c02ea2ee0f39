"""The stages of the ensemble's fit: effects, seasons, members, intervals and the correction."""

import dataclasses

import torch

from torchtfm._base.progress import Progress
from torchtfm._calendar.holidays import Holidays
from torchtfm._forecast.ensemble.adjusting import on_local_clock
from torchtfm._forecast.ensemble.calibration import calibrate
from torchtfm._forecast.ensemble.correcting import learnt_correction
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
    start, values, known = history.start, history.values.contiguous(), history.known
    history = tested = dataclasses.replace(history, values=values, start=0)
    extremes, effects, marginals = history.extremes(), None, tuple[torch.Tensor, ...]()

    periods = search or (*config.seasons, *config.fractional_seasons)
    if found := panel_effects(values, config.dims, known, periods, holidays, config.uses_calendar):
        (effects, held_out), design = found
        marginals = marginal_effects(effects, design, values)
        if not effects.is_empty:
            adjustment = effects.at(design)
            extremes = history.without(adjustment.is_closed).extremes()
            history = history.with_values(adjustment.removed(values))
            # Validation must not see effects that were fitted to the times that it scores.
            tested = history.with_values(held_out.at(design).removed(values))

    if search:
        config = config._replace(seasons=choose_seasons(tested, config, search))
    combination, split, errors = fit_combination(history, tested, config, bar)
    history, tested = (one.without(combination.is_constant) for one in (history, tested))
    period = config.seasons[0] if config.seasons else 1
    calibration = calibrate(combination, tested, split, errors, period)
    none = values.new_empty(0, 1)
    parts = combination, calibration, none, none, *extremes, effects, marginals
    state = EnsembleState(config, start, *parts)
    return state._replace(correction=learnt_correction(state, history))
