"""The stages of the ensemble's fit: screen, effects, seasons, members, intervals and correction."""

import dataclasses
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._calendar.holidays import Holidays
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.adjusting import on_local_clock
from torchtfm._forecast.ensemble.borrowing import Donors, is_young
from torchtfm._forecast.ensemble.calibration import calibrate
from torchtfm._forecast.ensemble.candidates import Candidate
from torchtfm._forecast.ensemble.correcting import SharedCorrection, learnt_correction
from torchtfm._forecast.ensemble.counts import fit_lumpy_errors
from torchtfm._forecast.ensemble.seasons import Detector, choose_seasons
from torchtfm._forecast.ensemble.selection import fit_combination
from torchtfm._forecast.ensemble.state import EnsembleState, LifeCycles
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.ensemble.vetting import Vetting, known_events
from torchtfm._forecast.history import History, each_without
from torchtfm._timeseries.effects.marginal import marginal_effects
from torchtfm._timeseries.effects.panel import panel_effects
from torchtfm._timeseries.lumpy import Lumps
from torchtfm._timeseries.screening.life_cycle import after_stop, longest_pause
from torchtfm._timeseries.screening.naming import warn_of
from torchtfm._timeseries.screening.screen import fit_screen
from torchtfm._timeseries.seasonality.periods import Search


class Job(NamedTuple):
    config: EnsembleConfig
    search: Search | None
    holidays: Holidays | None
    bar: Progress


class Choices(NamedTuple):
    """What a fit hands on to those of other series of the same panel."""

    seasons: tuple[int, ...]
    shortlist: list[Candidate]
    correction: SharedCorrection | None


def fit_stages(
    history: History, job: Job, given: Choices | None = None, is_sample: bool = False
) -> tuple[EnsembleState, Choices]:
    config, search, holidays, bar = job._replace(config=job.config._replace(dims=history.dims))
    first, (history, grid) = history.start, on_local_clock(history)
    start, raw, known = history.start, history.values.contiguous(), history.known
    history = dataclasses.replace(history, values=raw, start=0)
    named, screened = (*config.seasons, *config.fractional_seasons), None
    periods = search or named
    detect = search and Detector(config.dims, search, given and given.seasons)
    if config.is_robust:
        events = list(known_events(history, holidays))
        rough = functools.partial(detect.roughly, known.clock) if detect else named
        screened = fit_screen(raw, config.dims, rough, known.clock, events)
        warn_of(screened[1], raw, config.dims, first, grid)
        history = history.without(screened[1].is_set_aside)

    values, when_open, tested = history.values, history, history
    effects, held_out, marginals = None, None, tuple[Tensor, ...]()
    if found := panel_effects(values, config.dims, known, periods, holidays, config.uses_calendar):
        (effects, early_effects), design = found
        marginals = marginal_effects(effects, design, values)
        if not effects.is_empty:
            adjustment, held_out = effects.at(design), early_effects.at(design)
            when_open = history.without(adjustment.is_closed)
            history = history.with_values(adjustment.removed(values))
            # Validation must not see effects that were fitted to the times that it scores.
            tested = history.with_values(held_out.removed(values))

    pause = longest_pause(when_open.values)
    has_stopped = after_stop(when_open.values, pause)[:, -1:] & config.is_robust
    has_stopped &= ~has_stopped.all()
    running, tested_running = each_without(has_stopped, history, tested)
    if given:
        config = config._replace(seasons=given.seasons)
    elif detect:
        seasons = choose_seasons(tested_running, config, detect)
        config = config._replace(seasons=seasons)
    period = config.seasons[0] if config.seasons else 1
    borrows = is_young(running, period) | has_stopped
    lumps, living = Lumps.fit(when_open.values, config.seasons), history
    history, tested = each_without(borrows, history, tested)

    tried = given and given.shortlist
    combination, split, errors, shortlist = fit_combination(
        history, tested, config, tried, lumps.is_lumpy, is_sample, bar
    )
    history, tested = each_without(combination.is_constant, history, tested)
    calibration = calibrate(combination, tested, split, errors, period)
    none = values.new_empty(0, 1)
    parts = combination, calibration, none, none, *when_open.extremes(), effects, marginals
    state = EnsembleState(config, start, *parts)
    shared = given.correction if given else learnt_correction(state, history)
    state = state._replace(correction=shared and shared.suited(state, history))

    levels = torch.zeros_like(state.lowest)
    if borrows.any():
        levels = Donors(living, values[:, :0], ~combination.is_constant, state.lowest >= 0).levels()
    state = state._replace(lives=LifeCycles(borrows, levels.nan_to_num(0)))
    if lumps.is_lumpy.any():
        means = tested.values[:, -split.count :] - errors.movedim(1, 0) * combination.scaling.scale
        means = held_out.times(history.length - split.count).restored(means) if held_out else means
        lumpy = fit_lumpy_errors(lumps, when_open.values, means.movedim(0, 1), split)
        state = state._replace(lumpy=lumpy)
    if screened:
        screen, findings = screened
        # So far back, a stop shows in any series that is not mostly zero.
        longest = min(int(pause.max()) + 1, tuning.LONGEST_PAUSE)
        screen = screen._replace(pause=pause)
        last = slice(-max(state.context_length, screen.context_length, longest), None)
        kept = raw[:, last].float().clone(), findings.is_set_aside[:, last].clone()
        state = state._replace(vetting=Vetting(screen, history.length, *kept))
    return state, Choices(config.seasons, shortlist, shared)
