"""The gap filler's use of dates: the forecaster's seasons, local clock and effects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._calendar.clock import Clock, LocalGrid, lent_clock
from torchtfm._impute import tuning
from torchtfm._impute.baselines import BaselineFills
from torchtfm._impute.holdout import Holdout
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._timeseries.effects.effects import Adjustment
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.effects.panel import panel_effects
from torchtfm._timeseries.seasonality.calendar import calendar_periods, without_near_misses
from torchtfm._timeseries.seasonality.detection import detect_seasons
from torchtfm._timeseries.seasonality.periods import Search, whole


class Adjusted(NamedTuple):
    """`x` on its local clock and without the calendar's effects, with the way back."""

    panel: MaskedPanel
    x: Tensor
    grid: LocalGrid | None
    adjustment: Adjustment | None

    @classmethod
    def of(cls, x: Tensor, periods: tuple[float, ...] | Search) -> Adjusted:
        dims, clock = tuple(x.shape[1:]), lent_clock(len(x))
        grid, rest, adjustment = LocalGrid.of(clock), x, None
        if clock and grid:
            rest, clock = x[sent(grid.rows, x)], clock.rows(grid.rows)
        rows = rest.flatten(1).T
        if found := panel_effects(rows, dims, Known(clock=clock), periods, None, bool(periods)):
            (effects, _), design = found
            if not effects.is_empty:
                adjustment = effects.at(design)
                rest = adjustment.removed(rows).T.unflatten(1, dims)
        if isinstance(periods, Search):
            periods = _chosen_seasons(rest, periods, clock)
        return cls(MaskedPanel.of(rest, whole(periods)), x, grid, adjustment)

    def restored(self, linear: Tensor) -> Tensor:
        """`x`, with its gaps taken from a fill in linear units."""
        x, rows = self.x, self.panel.box_cox.values(linear)
        if self.adjustment:
            rows = self.adjustment.restored(rows).clamp_min_(-torch.inf if (x < 0).any() else 0)
        rows = rows[:, sent(self.grid.places, rows)] if self.grid else rows
        return x.where(~x.isnan(), rows.T.reshape(x.shape)).contiguous()


def _chosen_seasons(x: Tensor, search: Search, clock: Clock | None) -> tuple[int, ...]:
    """Those that are detected, and the calendar's that help a baseline on held-out cells."""
    found = without_near_misses(detect_seasons(x, search), search, clock, len(x))

    def loss(seasons: tuple[int, ...]) -> float:
        panel = plain._replace(seasons=seasons)
        errors = map(held.error, BaselineFills(panel, held).given(held.kept))
        return min(float(error @ error) for error in errors)

    if tried := [p for p in calendar_periods(search, clock, len(x)) if all(s % p for s in found)]:
        plain = MaskedPanel.of(x, found)
        held = Holdout(plain, np.random.default_rng(0))
    for period in tried:
        more = tuple(sorted({*found, period}))
        found = more if loss(more) < tuning.SEASON_GAIN * loss(found) else found
    return found
