"""Finds the cells of a panel that are no guide to the others, and names them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._calendar.clock import DAYS_PER_YEAR, Clock
from torchtfm._linalg.gaps import without
from torchtfm._timeseries.screening import fellows, spells, tuning
from torchtfm._timeseries.screening.life_cycle import after_stop, before_launch, longest_pause
from torchtfm._timeseries.screening.neighbours import Packed
from torchtfm._timeseries.screening.norms import Norms
from torchtfm._timeseries.screening.scale import LogScale
from torchtfm._timeseries.seasonality.periods import whole


class Findings(NamedTuple):
    """Each is a (series, T) mask."""

    is_wild: Tensor
    is_slump: Tensor
    is_outdated: Tensor  # Before a break.
    is_unborn: Tensor  # Before a launch.

    @property
    def is_set_aside(self) -> Tensor:
        return self.is_wild | self.is_slump | self.is_outdated | self.is_unborn


class Screen(NamedTuple):
    """A value is wild if it departs from its neighbours in time, and no fellows explain it."""

    norms: Norms
    periods: tuple[float, ...]  # At which a peak may recur.
    shocks: Tensor  # (2,): how far series are used to departing together, down and up.
    pause: Tensor  # (series, 1): the longest run of zeros in a living series.

    @property
    def context_length(self) -> int:
        """Enough to see whether a peak came in the last two cycles."""
        return int(2 * max(self.periods, default=0)) + 8

    def findings(self, values: Tensor, dims: tuple[int, ...], start: int) -> Findings:
        """Of later data, which start so many steps after those of the fit."""
        norms, z = self.norms, self.norms.scale.z(values)
        departures = norms.departures(z, Packed.of(values), start)
        is_wild = self._is_wild(z, departures, fellows.at_its_time(departures, dims, norms.limit))
        z = z.masked_fill(is_wild, torch.nan)
        is_outdated = spells.before_breaks(z, norms, is_later=True)
        none = torch.zeros_like(is_wild)
        return Findings(is_wild, none, is_outdated, none)

    def _is_wild(
        self,
        z: Tensor,
        departures: Tensor,
        shared: Tensor,
        events: Sequence[Tensor] = (),
        keeps_shocks: bool = False,
    ) -> Tensor:
        norms, sizes, is_far_out = self.norms, departures.abs(), self.norms.is_far_out(z)
        furthest = tuning.FURTHEST / norms.spread
        limit = (tuning.FAR_OUT_LIMIT * norms.limit).minimum(furthest)
        is_wild = sizes > limit.where(is_far_out, norms.limit)
        if not is_wild.any():
            return is_wild
        is_wild &= is_far_out | ~norms.is_within_noise(z, departures)
        series, times = cells = is_wild.nonzero().T.unbind()
        habit = self.shocks[(departures[cells] > 0).long()]
        reach = shared[cells].where(~is_far_out[cells] & keeps_shocks, shared[cells].minimum(habit))
        reach = reach.maximum(fellows.at_its_phase(departures, series, times, self.periods))
        reach = reach.maximum(fellows.at_its_events(departures, series, times, events))
        allowed = (tuning.FELLOW_RATIO * reach).minimum(reach + furthest[series, 0])
        is_wild[cells] = sizes[cells] > allowed
        # What is left of a wild time would be all that a nowcast had to go by.
        return is_wild | (~z.isnan() & (is_wild.sum(0) > (~z.isnan()).sum(0) // 2 + 1))


def fit_screen(
    values: Tensor,
    dims: tuple[int, ...],
    periods: tuple[float, ...] | Callable[[Tensor], tuple[int, ...]],
    clock: Clock | None,
    events: Sequence[Tensor] = (),
    is_for_fills: bool = False,
) -> tuple[Screen, Findings]:
    """For (series, T) values.

    Args:
        periods: The seasons, or what finds them in values that have none far out.
        events: Masks of the times at which something known in advance may explain a departure.
        is_for_fills: A gap belongs to its time. So spells stay, as does any shock that is shared.
    """
    pause = longest_pause(values)
    is_unborn = before_launch(values, pause)
    is_unborn &= ~is_unborn[:, -1:]
    values = without(values, is_unborn)
    scale, packed = LogScale.fit(values), Packed.of(values)
    z = scale.z(values)
    seasons = periods(without(values, scale.is_far_out(z))) if callable(periods) else periods
    norms = Norms.fit(scale, values, z, packed, whole(seasons))
    departures = norms.departures(z, packed, 0)
    shared = fellows.at_its_time(departures, dims, norms.limit)
    recurring = tuple(sorted({*seasons, *_calendar_cycles(clock)}))
    screen = Screen(norms, recurring, fellows.usual_shocks(departures, shared, norms.limit), pause)
    is_wild = screen._is_wild(z, departures, shared, events, keeps_shocks=is_for_fills)
    if is_for_fills:
        none = torch.zeros_like(is_wild)
        return screen, Findings(is_wild, none, none, is_unborn)

    is_outdated = spells.before_breaks(z.masked_fill_(is_wild, torch.nan), norms)
    is_outdated &= ~(_coincides(is_outdated, events) | after_stop(values, pause)[:, -1:])
    is_slump = spells.slumps(norms.deseasonalized(without(z, is_outdated), 0), norms.spread)
    is_slump &= ~_coincides(is_slump, events)
    return screen, Findings(is_wild, is_slump, is_outdated, is_unborn)


def _calendar_cycles(clock: Clock | None) -> tuple[float, ...]:
    """The year, the quarter and the month, unless they are so many steps that forecasts slow."""
    if clock is None or clock.days_per_step < 1:
        return ()
    return tuple(DAYS_PER_YEAR / parts / clock.days_per_step for parts in (1, 4, 12))


def _coincides(spell: Tensor, events: Sequence[Tensor]) -> Tensor:
    """(series, 1): whether some event comes with the spell, or goes with it."""
    found = torch.zeros_like(spell[:, :1])
    for event in events if events and spell.any() else ():
        inside, outside = (
            (event & part).sum(1, True) / part.sum(1, True) for part in (spell, ~spell)
        )
        found |= (inside - outside).abs() > 0.5
    return found
