"""The steps from a history to the ensemble's prediction."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.warning import OutlierWarning, warn
from torchtfm._calendar.clock import LocalGrid
from torchtfm._estimation.diagnostics import series_names
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.adjusting import Restoration
from torchtfm._forecast.ensemble.borrowing import Donors
from torchtfm._forecast.ensemble.correcting import reshaping
from torchtfm._forecast.ensemble.nowcast import nowcast
from torchtfm._forecast.ensemble.prediction import Apart, EnsemblePrediction
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.history import History
from torchtfm._linalg.gaps import any_in_row
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries.effects.effects import Adjustment
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.effects.novelty import check_horizon
from torchtfm._timeseries.screening.life_cycle import after_stop
from torchtfm._timeseries.screening.naming import warn_of
from torchtfm._timeseries.screening.neighbours import carried_forward


class Place(NamedTuple):
    """Where a history lies in the user's data, for messages."""

    first: int
    grid: LocalGrid | None


def predicted(
    state: EnsembleState,
    history: History,
    place: Place,
    count: int,
    skipped: int,
    steps: tuple[int, ...] = (),
) -> EnsemblePrediction:
    """The `count` steps after the history, of which the first are skipped."""
    restoration, adjustment, effects, is_novel = None, None, state.effects, False
    if effects is not None:
        design = effects.design(history.known, history.dims, history.starts, history.length + count)
        is_live = any_in_row(~history.values[..., -tuning.LONGEST_SILENCE :].isnan())
        is_novel = check_horizon(effects, design, count - skipped, is_live)
        adjustment = None if effects.is_empty else effects.at(design)
    history, has_broken, has_stopped = _vetted(state, history, adjustment, place)
    if adjustment is not None:
        restoration = Restoration.of(adjustment, history, state.lowest)
        history = history.with_values(adjustment.removed(history.values))
    history = history.last(state.context_length)

    borrows = _borrowers(state, history, has_broken) & ~has_stopped
    borrows |= _is_estranged(state, history.without(borrows | has_stopped))
    is_apart = state.combination.is_constant | borrows | has_stopped
    state = state._replace(combination=dataclasses.replace(state.combination, is_constant=is_apart))
    current = nowcast(state.combination, history)
    means, apart = state.combination.forecast(current, count), None
    if (borrows | has_stopped).any():
        means, apart = _with_borrowed(state, history, means, borrows, has_stopped)
    kept, lean = dataclasses.replace(history, known=Known()), state._replace(vetting=None)
    prediction = EnsemblePrediction(lean, kept, means, skipped, steps, restoration, _apart=apart)
    if correction := state.correction:
        current = current.without(is_apart)
        prediction._reshaping = reshaping(correction, state, current, means, prediction._scales)
    if means.requires_grad:  # Now, since it is cached, and may first be needed under `no_grad`.
        prediction._mean()
    prediction._warn_if_exploding(with_effects=is_novel)
    return prediction


def _vetted(
    state: EnsembleState, history: History, adjustment: Adjustment | None, place: Place
) -> tuple[History, Tensor, Tensor]:
    """The history with gaps for what is set aside, and the series that have broken, or stopped."""
    if state.vetting is None:
        none = torch.zeros_like(history.values[..., :1], dtype=torch.bool)
        return history, none, none
    found, is_set_aside = state.vetting.findings(history, adjustment)
    if history.offsets is None:
        warn_of(found, history.values, history.dims, *place)
    elif any_in_row(found.is_wild | found.is_outdated).any():
        _warn_of_windows()
    history = history.without(is_set_aside)
    when_open = (
        history.without(adjustment.is_closed[..., : history.length]) if adjustment else history
    )
    has_stopped = after_stop(when_open.values, state.vetting.screen.pause)[..., -1:]
    return history, found.is_outdated[..., :1], has_stopped


def _warn_of_windows() -> None:
    """The text never varies, so that a training loop shows it once."""
    warn(
        OutlierWarning,
        "some windows hold wild values or breaks, which are set aside; forecast from one alone to "
        "have them named, or if they are true, fit with robust=False",
    )


def _borrowers(state: EnsembleState, history: History, has_broken: Tensor) -> Tensor:
    """Those of the fit, and those that have since begun or broken."""
    if state.lives is None:
        return has_broken
    has_sold = any_in_row(history.values.abs() > 0)
    has_begun = (state.lowest >= 0) & (state.highest <= 0) & has_sold
    return state.lives.borrows | has_broken | has_begun


def _is_estranged(state: EnsembleState, history: History) -> Tensor:
    """Series that stay or leap far outside all that the fit saw, which the basis would spread."""
    low, high, none = state.lowest, state.highest, torch.zeros_like(state.combination.is_constant)
    if state.vetting is None:
        return none
    values = history.without(state.combination.is_constant).values.detach()
    # The range of a few sales says little of the next one.
    values = values.masked_fill(state.lumpy.lumps.is_lumpy, torch.nan) if state.lumpy else values
    is_outside = (values < 2 * low - high) | (values > 2 * high - low)
    if not any_in_row(is_outside).any():
        return none
    excess = ((values - values.clamp(low, high)) / (high - low)).abs_()
    norms = state.vetting.screen.norms
    is_outside &= ~norms.is_in_tail(norms.scale.z(values))
    brief = tuning.BRIEF_SPIKE
    is_outside &= (is_outside.sum(-1, True) > brief) | is_outside[..., -brief:].any(-1, True)
    levels = carried_forward(values)
    leaps = (levels.diff(prepend=levels[..., :1]) / (high - low)).abs_().nan_to_num_(0, 0)
    leap = (leaps * (is_outside | is_outside.roll(1, -1))).amax(-1, True) / tuning.LEAP_RANGES
    size = leap.maximum(lower_median(excess, -1).nan_to_num_(0, 0))
    found = size > 1 + tuning.PANEL_ALLOWANCE * -lower_median(-size, -2)
    if names := series_names(found.view(-1, *history.dims).any(0)):
        warn(
            OutlierWarning,
            f"series {listing(names)} are far outside their range in the fit, so they are "
            "forecast apart from the others; check them, or fit anew",
        )
    return found


def _with_borrowed(
    state: EnsembleState, history: History, means: Tensor, borrows: Tensor, has_stopped: Tensor
) -> tuple[Tensor, Apart]:
    is_floored = state.lowest.minimum(history.extremes()[0]) >= 0
    floors, own, scales = state.combination.floors(history), means.clone(), torch.zeros_like(means)
    for at, one in history.windows(borrows):
        donors = Donors(one, means[at], ~state.combination.is_constant[at], is_floored[at])
        own[at], scales[at] = donors.borrowed(state.lives.levels if state.lives else state.lowest)
    return own.maximum(floors).where(borrows, means), Apart(borrows, has_stopped, scales)
