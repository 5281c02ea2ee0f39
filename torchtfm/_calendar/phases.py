"""Which phase of a season each time has, by the local clock where that is known."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._base.offsets import Offset
from torchtfm._base.tracing import is_traced
from torchtfm._calendar.clock import lent_shifts
from torchtfm._calendar.timeline import Timeline


class Phases(NamedTuple):
    """Times are counted in steps from the start of the fit."""

    periods: tuple[float, ...]
    timeline: tuple[Any, ...] | None = None  # A model's, which gives bare data their clock.

    def at(self, period: float, size: int, first: Offset, count: int, like: Tensor) -> Tensor:
        """For `count` times, from each `first`. A fractional period is cut into `size` phases."""
        shifts = self.shifts(first, count)
        device = like.device if shifts is None and not period % 1 else "cpu"
        if isinstance(first, Tensor):
            first, device = first[:, None], first.device
        times = torch.arange(count, device=device) + first
        times = times if shifts is None else times + sent(shifts, times)
        if period % 1:
            times = (widened(times) % period * (size / period) + 1e-9).long()
        return sent(times % size, like) if times.is_cpu else (times % size).to(like.device)

    def shifts(self, first: Offset, count: int) -> NDArray[np.int64] | None:
        """The steps that the clock has been put forward, or None if there are none."""
        has_zone = self.timeline and Timeline(*self.timeline).utc_offset is not None
        if isinstance(first, Tensor):
            found = self._in_zone(_on_host(first)[:, None] + np.arange(count)) if has_zone else None
        else:
            found = None if torch.compiler.is_compiling() else lent_shifts(first, count)
            found = self._in_zone(np.arange(count) + first) if found is None and has_zone else found
        return found if found is not None and found.any() else None

    def _in_zone(self, rows: NDArray[np.int64]) -> NDArray[np.int64] | None:
        clock = Timeline(*self.timeline or ()).clock_at(rows)
        return clock and clock.shifts


def _on_host(offsets: Tensor) -> NDArray[np.int64]:
    if is_traced(offsets) and not torch.compiler.is_dynamo_compiling():
        raise ValueError(
            "the model follows the clock of a time zone, which a tracer or vmap cannot look up "
            "from a tensor of offsets; pass the batch itself, or fit on times without a zone"
        )
    return offsets.cpu().numpy()
