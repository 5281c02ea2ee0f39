"""Ways to lay a panel out as a tensor. Each brings out other structure."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchtfm._impute.masked_panel import Gappy
from torchtfm._impute.spectral_gp import Care
from torchtfm._linalg.cosines import quick_length

_MOST_LEARNT_CYCLES = 100
_MOST_MERGED = 256
_MOST_LEARNT_TIMES = 384
_SERIES_PER_LEARNT_TIME = 3


class View(NamedTuple):
    modes: tuple[int, ...]
    period: int = 1  # Time is folded into phase x cycle.
    learns_cycles: bool = False  # Cycles are one more mode, and are not put into cosines.
    learns_series: bool = True  # Or else the series are independent samples of one time course.

    @property
    def care(self) -> Care:
        """Folding leaves more to learn from the same cells, and so needs a higher floor."""
        if not self.learns_series:
            return Care(0.03, 1, fixed_modes=1)
        return Care(0.55 if self.period > 1 else 0.03, 0.5 if self.learns_cycles else 1)

    def laid_out(self, rows: Tensor) -> Tensor:
        """From (series, T). Whatever pads the end repeats the last whole cycle."""
        cycles, whole = quick_length(-(-rows.shape[1] // self.period)), rows.shape[1] // self.period
        phases = [self.period] if self.period > 1 else []
        data = rows.new_empty(*self.modes, *phases, cycles, *[1] * self.learns_cycles)
        last = rows[:, (whole - 1) * self.period : whole * self.period, None]
        data.view(len(rows), self.period, cycles)[..., whole:] = last
        for part, source in self.aligned([data], [rows]):
            part.copy_(source)
        return data

    def as_rows(self, data: Tensor, length: int, out: Tensor) -> Tensor:
        """Back to (series, T), in the memory of `out`."""
        rows = out.view(-1)[: math.prod(self.modes) * length].view(-1, length)
        for source, part in self.aligned([data], [rows]):
            part.copy_(source)
        return rows

    def aligned(self, data: list[Tensor], rows: list[Tensor]) -> Iterator[list[Tensor]]:
        """Windows on both layouts that match cell by cell: whole cycles, then the rest."""
        n_series, length = rows[0].shape
        whole, rest = divmod(length, self.period)
        cycles = [tensor.view(n_series, self.period, -1).mT for tensor in data]
        yield [
            *(tensor[:, :whole] for tensor in cycles),
            *(tensor[:, : length - rest].view(n_series, whole, self.period) for tensor in rows),
        ]
        if rest:
            yield [*(tensor[:, whole, :rest] for tensor in cycles), *(r[:, -rest:] for r in rows)]


def views_of(panel: Gappy) -> list[View]:
    """The views worth trying, the likeliest first."""
    dims, length, seasons = panel.dims, panel.z.shape[1], panel.seasons
    modes, n_series = tuple(size for size in dims if size > 1) or (1,), math.prod(dims)
    views = []
    if seasons and length >= 3 * seasons[0] and _has_seen_the_phases(panel):
        cycles = -(-length // seasons[0])
        is_few = cycles <= min(_MOST_LEARNT_CYCLES, n_series * seasons[0] / 2)
        views.append(View(modes, seasons[0], is_few))
    if 2 < length <= min(_MOST_LEARNT_TIMES, n_series / _SERIES_PER_LEARNT_TIME):
        views.append(View((n_series,), length, learns_cycles=True, learns_series=False))
    # Once modes are merged, nothing ties a series that was never seen to the others.
    can_merge = (
        panel.seen.any(1).all() and len(modes) > 1 and n_series <= min(_MOST_MERGED, length / 2)
    )
    if can_merge:
        views.append(View((n_series,)))
    if not (can_merge and length >= 30 * n_series):
        views.append(View(modes))
    return views


def _has_seen_the_phases(panel: Gappy) -> bool:
    """Folding cannot fill a phase that is always missing, and no held-out cell would show that."""
    whole = panel.z.shape[1] // panel.period * panel.period
    is_lost = ~panel.seen.any(0)[:whole].view(-1, panel.period).any(0)
    return bool(
        is_lost.sum() / panel.period < 0.05 * (~panel.seen).count_nonzero() / panel.z.numel()
    )
