"""The ways to and from what the members forecast: data on the local clock, without effects."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._calendar.clock import LocalGrid
from torchtfm._forecast import tuning
from torchtfm._forecast.history import History
from torchtfm._timeseries.effects.effects import Adjustment


class Restoration(NamedTuple):
    """From forecasts of what the effects leave to those of the data."""

    adjustment: Adjustment  # Of the times after the history.
    floors: Tensor  # (series, 1)
    is_whole: Tensor  # (series, 1)

    @classmethod
    def of(cls, adjustment: Adjustment, history: History, lowest: Tensor) -> Restoration:
        """`lowest` is each series' least value in the fit."""
        is_whole, is_signed = history.is_whole(), lowest.minimum(history.extremes()[0]) < 0
        is_floored = ~is_signed & (
            is_whole | ((lowest < 0).sum() <= tuning.MOST_SIGNED * len(lowest))
        )
        floors = torch.where(is_floored, 0, -torch.inf).to(lowest)
        ahead = adjustment.times(history.length)
        copies = (part.contiguous() for part in (ahead.is_closed, ahead.is_unknown))
        return cls(Adjustment(ahead.effect.clone(), ahead.is_relative, *copies), floors, is_whole)

    def __call__(self, values: Tensor) -> Tensor:
        return self.adjustment.restored(values).maximum(self.floors)


def on_local_clock(history: History) -> tuple[History, LocalGrid | None]:
    """The history in even steps of its clock, with the phase that the fit would give it."""
    values, known, start, offsets = history.values, history.known, history.start, history.offsets
    if known.clock and offsets is not None:
        offsets = offsets + sent(known.clock.shifts[:, :1, None], offsets)
    elif known.clock:
        start += int(known.clock.shifts[0])
    if grid := LocalGrid.of(known.clock):
        values = values[..., sent(grid.rows[: grid.length(history.length)], values)]
        known = known.rows(grid.rows)
    return History(values, history.dims, start, history.covariates, known, 0, offsets), grid
