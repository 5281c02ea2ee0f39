"""What the local clock and the calendar show at each row of a series."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

DAYS_PER_YEAR = 365.25


class Clock(NamedTuple):
    shown: NDArray[np.datetime64]  # The local date and time.
    shifts: NDArray[np.int64]  # The steps that the clock was put forward since the fit began.
    days_per_step: float

    def rows(self, index: slice | NDArray[Any]) -> Clock:
        return Clock(self.shown[..., index], self.shifts[..., index], self.days_per_step)

    def followed_by(self, later: Clock) -> Clock:
        shown, shifts = np.append(self.shown, later.shown), np.append(self.shifts, later.shifts)
        return Clock(shown, shifts, self.days_per_step)


class LocalGrid(NamedTuple):
    """Even steps of the local clock. A skipped hour is filled, and a repeated one dropped."""

    rows: NDArray[np.int64]  # The row that stands at each place of the grid.
    places: NDArray[np.int64]  # The place of each row.

    @classmethod
    def of(cls, clock: Clock | None) -> LocalGrid | None:
        """None if the clock never changes. In a batch of windows, it must change alike in all."""
        shifts = np.atleast_2d(clock.shifts)[0] if clock else np.zeros(1, np.int64)
        if (shifts == shifts[0]).all():
            return None
        places = np.arange(len(shifts)) + shifts - shifts[0]
        reached = np.maximum.accumulate(places)
        return cls(np.searchsorted(reached, np.arange(reached[-1] + 1)), places.clip(0))

    def length(self, n_rows: int) -> int:
        """The places that the first rows cover."""
        return int(self.places[:n_rows].max()) + 1


_Lender = Callable[[], Clock | None]
_lent: contextvars.ContextVar[tuple[_Lender, int]] = contextvars.ContextVar(
    "clock", default=(lambda: None, 0)
)


@contextlib.contextmanager
def lending(clock: _Lender, offset: int) -> Iterator[None]:
    """A call on labelled data lends its clock to the code below, which sees only bare values.

    Its first row is `offset` steps after the start of the fit.
    """
    token = _lent.set((clock, offset))
    try:
        yield
    finally:
        _lent.reset(token)


def lent_clock(length: int | None = None) -> Clock | None:
    """From the start of `x`, by default to the end of any horizon, if its times are dates."""
    clock = _lent.get()[0]()
    return clock and clock.rows(slice(length))


def lent_shifts(first: int, count: int) -> NDArray[np.int64] | None:
    """At `count` steps, from `first` after the start of the fit."""
    clock, offset = lent_clock(), _lent.get()[1]
    return clock and clock.shifts.take(np.arange(count) + first - offset, mode="clip")
