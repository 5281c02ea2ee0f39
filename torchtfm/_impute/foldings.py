"""Ways to fold a panel into a tensor. Each brings out other structure."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchtfm._impute import tuning
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._impute.spectral_gp import Regularization
from torchtfm._linalg.cosines import quick_length


class Folding(NamedTuple):
    modes: tuple[int, ...]
    period: int = 1  # Time is folded into phase x cycle.
    has_cycle_mode: bool = False  # Cycles are one more mode, and get no cosine transform.
    has_series_basis: bool = True  # Or else the series are independent samples of one time course.
    has_seasonal_means: bool = True  # Or else the process must explain the seasons itself.

    @property
    def regularization(self) -> Regularization:
        """Folding leaves more to learn from the same cells, and so needs a higher floor."""
        if not self.has_series_basis:
            return Regularization(tuning.VARIANCE_FLOOR, 1, fixed_modes=1)
        floor = tuning.FOLDED_VARIANCE_FLOOR if self.period > 1 else tuning.VARIANCE_FLOOR
        return Regularization(floor, 0.5 if self.has_cycle_mode else 1)

    @property
    def kind(self) -> Folding:
        """What it has in common with the like folding of other series."""
        return self._replace(modes=(0,) * len(self.modes))

    def laid_out(self, rows: Tensor) -> Tensor:
        """From (series, T). Whatever pads the end repeats the last whole cycle."""
        cycles, whole = quick_length(-(-rows.shape[1] // self.period)), rows.shape[1] // self.period
        phases = [self.period] if self.period > 1 else []
        data = rows.new_empty(*self.modes, *phases, cycles, *[1] * self.has_cycle_mode)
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


def foldings_of(panel: MaskedPanel) -> list[Folding]:
    """The foldings worth trying, the likeliest first."""
    dims, length, seasons = panel.dims, panel.z.shape[1], panel.seasons
    modes, n_series = tuple(size for size in dims if size > 1) or (1,), math.prod(dims)
    foldings, has_few_cycles = [], seasons and length < tuning.LEAST_FOLDED_CYCLES * seasons[0]
    if seasons and not has_few_cycles and _observes_every_phase(panel):
        cycles = -(-length // seasons[0])
        is_few = cycles <= min(tuning.MOST_LEARNT_CYCLES, n_series * seasons[0] / 2)
        foldings.append(Folding(modes, seasons[0], is_few))
    elif has_few_cycles:
        # A series may lack its peak in each of so few cycles, and only the others can then show it.
        foldings.append(Folding(modes, has_seasonal_means=False))
    if 2 < length <= min(tuning.MOST_LEARNT_TIMES, n_series / tuning.SERIES_PER_LEARNT_TIME):
        foldings.append(Folding((n_series,), length, has_cycle_mode=True, has_series_basis=False))
    # Once modes are merged, nothing ties a series that was never seen to the others.
    is_small = n_series <= min(tuning.MOST_MERGED, length / 2)
    can_merge = panel.observed.any(1).all() and len(modes) > 1 and is_small
    if can_merge:
        foldings.append(Folding((n_series,)))
    if not (can_merge and length >= 30 * n_series):
        foldings.append(Folding(modes))
    return foldings


def _observes_every_phase(panel: MaskedPanel) -> bool:
    """Folding cannot fill a phase that is always missing, and no held-out cell would show that."""
    whole = panel.z.shape[1] // panel.period * panel.period
    is_lost = ~panel.observed.any(0)[:whole].view(-1, panel.period).any(0)
    n_gaps = (~panel.observed).count_nonzero()
    return bool(is_lost.sum() / panel.period < 0.05 * n_gaps / panel.z.numel())
