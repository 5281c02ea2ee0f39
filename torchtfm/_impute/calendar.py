"""What the gap filler shares with the forecaster: the screen, seasons, local clock and effects."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._calendar.clock import Clock, LocalGrid, lent_clock
from torchtfm._impute import tuning
from torchtfm._impute.baselines import BaselineFills
from torchtfm._impute.holdout import Holdout
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._linalg.gaps import without
from torchtfm._timeseries.effects.effects import Adjustment
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.effects.panel import panel_effects
from torchtfm._timeseries.lumpy import Lumps, is_whole
from torchtfm._timeseries.screening.life_cycle import after_stop
from torchtfm._timeseries.screening.naming import warn_of
from torchtfm._timeseries.screening.screen import fit_screen
from torchtfm._timeseries.seasonality.calendar import calendar_periods, without_near_misses
from torchtfm._timeseries.seasonality.detection import detect_seasons
from torchtfm._timeseries.seasonality.periods import Search, whole

_Detect = Callable[[Tensor, Search], tuple[int, ...]]


class Adjusted(NamedTuple):
    """`x` on its local clock without wild values and the calendar's effects, and the way back."""

    panel: MaskedPanel
    x: Tensor
    grid: LocalGrid | None
    adjustment: Adjustment | None
    is_dormant: Tensor  # (series, times): before a launch or after a stop.
    lumps: Lumps
    is_count: Tensor  # (series, 1)
    is_signed: Tensor  # (series, 1): it can be negative.

    @classmethod
    def of(cls, x: Tensor, periods: tuple[float, ...] | Search, robust: bool) -> Adjusted:
        dims, clock = tuple(x.shape[1:]), lent_clock(len(x))
        grid, rest, adjustment = LocalGrid.of(clock), x, None
        if clock and grid:
            rest, clock = x[sent(grid.rows, x)], clock.rows(grid.rows)
        rows = rest.flatten(1).T
        is_dormant = rows.new_zeros(1, 1, dtype=torch.bool)
        detect = _remembering(
            lambda values, search: detect_seasons(values.T.unflatten(1, dims), search)
        )
        if robust:
            rows, is_dormant = _screened(rows.contiguous(), dims, periods, clock, grid, detect)
            rest = rows.T.unflatten(1, dims)
        is_count = is_whole(rows) & (rows >= 0).any(1, True) & ~(rows < 0).any(1, True)
        is_signed = (rows < 0).any() & ~is_count
        if found := panel_effects(rows, dims, Known(clock=clock), periods, None, bool(periods)):
            (effects, _), design = found
            if not effects.is_empty:
                adjustment = effects.at(design)
                rest = adjustment.removed(rows).T.unflatten(1, dims)
        if isinstance(periods, Search):
            seen = detect(rest.flatten(1).T if adjustment else rows, periods)
            periods = _chosen_seasons(rest, seen, periods, clock)
        kinds = Lumps.fit(rows, whole(periods)), is_count, is_signed
        return cls(MaskedPanel.of(rest, whole(periods)), x, grid, adjustment, is_dormant, *kinds)

    def values(self, linear: Tensor) -> Tensor:
        """(series, times) in the data's units, from a fill in linear ones."""
        rows = self.panel.box_cox.values(linear)
        if self.adjustment:
            rows = self.adjustment.restored(rows)
        return rows.where(self.is_signed, rows.clamp_min(0)).masked_fill_(self.is_dormant, 0)

    def drawn(self, linear: Tensor, fill: Tensor, rng: np.random.Generator) -> Tensor:
        """Likewise for a draw around the fill. A count is whole, and a lump often zero."""
        rows = self.values(linear)
        if self.lumps.is_lumpy.any():
            scores = sent(rng.standard_normal((1, *rows.shape), np.float32), linear)
            lumps = self.lumps.at_scores(self.values(fill), scores.new_zeros(()), scores)[0]
            rows = lumps.where(self.lumps.is_lumpy, rows)
        return rows.round().where(self.is_count, rows)

    def filled(self, rows: Tensor) -> Tensor:
        """`x`, with its gaps taken from these values."""
        x = self.x
        rows = rows[:, sent(self.grid.places, rows)] if self.grid else rows
        return x.where(~x.isnan(), rows.T.reshape(x.shape)).contiguous()


def _remembering(detect: _Detect) -> _Detect:
    """Values that the screen leaves alone are searched only once."""
    last: list[Any] = [None, ()]

    def run(values: Tensor, search: Search) -> tuple[int, ...]:
        if last[0] is not values:
            last[:] = values, detect(values, search)
        return tuple(last[1])

    return run


def _screened(
    rows: Tensor,
    dims: tuple[int, ...],
    periods: tuple[float, ...] | Search,
    clock: Clock | None,
    grid: LocalGrid | None,
    detect: _Detect,
) -> tuple[Tensor, Tensor]:
    """With gaps for wild values and for the times outside a series' life; and those times."""

    def detected(search: Search, values: Tensor) -> tuple[int, ...]:
        likely = calendar_periods(search, clock, values.shape[1])
        return likely or detect(values, search)

    rough = functools.partial(detected, periods) if isinstance(periods, Search) else periods
    screen, found = fit_screen(rows, dims, rough, clock, is_for_fills=True)
    warn_of(found, rows, dims, 0, grid)
    has_ended = after_stop(rows, screen.pause)
    is_dormant = found.is_unborn | (has_ended & ~has_ended[:, :1])
    return without(rows, found.is_wild | is_dormant), is_dormant


def _chosen_seasons(
    x: Tensor, detected: tuple[int, ...], search: Search, clock: Clock | None
) -> tuple[int, ...]:
    """Those that are detected, and the calendar's that help a baseline on held-out cells."""
    found = without_near_misses(detected, search, clock, len(x))

    def loss(seasons: tuple[int, ...]) -> float:
        panel = plain._replace(seasons=seasons)
        errors = held.errors(BaselineFills(panel, held).given(held.kept))
        return float(np.square(errors).sum(1).min())

    if tried := [p for p in calendar_periods(search, clock, len(x)) if all(s % p for s in found)]:
        plain = MaskedPanel.of(x, found)
        held = Holdout(plain, np.random.default_rng(0))
    for period in tried:
        more = tuple(sorted({*found, period}))
        found = more if loss(more) < tuning.SEASON_GAIN * loss(found) else found
    return found
