"""Which phase of a season each time has, by the local clock where that is known."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._calendar.clock import lent_shifts
from torchtfm._calendar.timeline import Timeline


class Phases(NamedTuple):
    """Times are counted in steps from the start of the fit."""

    periods: tuple[float, ...]
    timeline: tuple[Any, ...] | None = None  # A model's, which gives bare data their clock.

    def at(self, period: float, size: int, first: int, count: int, like: Tensor) -> Tensor:
        """For `count` times. A fractional period is cut into `size` equal phases."""
        shifts = self.shifts(first, count)
        if shifts is None and not period % 1:
            return (torch.arange(count, device=like.device) + first) % size
        times = np.arange(count) + first + (0 if shifts is None else shifts)
        return sent((times % period * (size / period) + 1e-9).astype(np.int64) % size, like)

    def shifts(self, first: int, count: int) -> NDArray[np.int64] | None:
        """The steps that the clock has been put forward, or None if there are none."""
        found = None if torch.compiler.is_compiling() else lent_shifts(first, count)
        if found is None and self.timeline and Timeline(*self.timeline).utc_offset is not None:
            clock = Timeline(*self.timeline).clock_at(np.arange(count) + first)
            found = clock and clock.shifts
        return found if found is not None and found.any() else None
