"""Puts months, quarters and years on one axis, with each value at the end of its period."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtfm._calendar.moments import read_moments
from torchtfm._calendar.order import time_order
from torchtfm._calendar.spans import span_of
from torchtfm._calendar.timeline import Timeline
from torchtfm._readers.columns import Coded, described

_PERIODS = 3, 6, 12  # In months.
_LEAST_DATES = 3  # Of a series, before their spacing is taken for its period.
_MOST_MONTHS = 12 * 500


class Placed(NamedTuple):
    """The rows that have a value in one column."""

    rows: NDArray[Any]
    ends: NDArray[Any]  # The last month of each one's period.
    lengths: NDArray[Any]


class MixedTimes(NamedTuple):
    """The arrays go by the distinct times of a table, as in `Span`."""

    given: Coded
    where: str
    firsts: NDArray[Any]
    lengths: NDArray[Any]
    may_open: NDArray[Any]

    @classmethod
    def of(cls, times: Coded, where: str) -> MixedTimes:
        firsts, lengths, is_first_day = np.array([span_of(t, where) for t in times.labels]).T
        if np.ptp(firsts) > _MOST_MONTHS:
            first, last = (times.labels[place] for place in (firsts.argmin(), firsts.argmax()))
            raise ValueError(f"the times in {where} run from {first!r} to {last!r}; check those")
        # Where quarters have labels of their own, a month's label means just that month.
        may_open = (is_first_day > 0) & (lengths < (1 if lengths.max() > 1 else 2))
        return cls(times, where, firsts, lengths, may_open)

    def placed(
        self, series: NDArray[Any], values: NDArray[Any], name: Callable[[int], str]
    ) -> Placed:
        """`series` numbers that of each row, and `name` describes it."""
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[np.lexsort((self.firsts[self.given.codes[rows]], series[rows]))]
        times, series = self.given.codes[rows], series[rows]
        self._check_one_frequency(times, np.diff(series) == 0, lambda place: name(rows[place]))
        firsts, lengths = self.firsts[times], self.lengths[times].clip(1)
        # A series that is dated only by the first days of quarters is quarterly, and so on.
        is_long = np.bincount(series) >= _LEAST_DATES
        for period in _PERIODS:
            is_astray = ~self.may_open[times] | (firsts % period != 0)
            lengths[(is_long & (np.bincount(series, is_astray) == 0))[series]] = period
        return Placed(rows, firsts + lengths - 1, lengths)

    def axis(self, columns: Sequence[Placed]) -> tuple[list[Any], list[NDArray[Any]]]:
        """The labels of even times, written as the finest given ones; and each value's place."""
        _, ends, lengths = map(np.concatenate, zip(*columns, strict=True))
        if not len(ends):
            raise ValueError("the frame has no value in any row")
        first, shortest = int(ends.min()), int(lengths.min())
        step = math.gcd(*np.unique(ends - first).tolist(), shortest if shortest > 1 else 12)
        if step < shortest:
            raise ValueError(f"the longer periods in {self.where} do not end where shorter ones do")
        last = max(ends.max(), (self.firsts + self.lengths.clip(1) - 1).max())
        ticks = np.arange((last - first) // step + 1)
        labels = self._written(first + 1 - shortest, step, ticks)
        return labels, [(column.ends - first) // step for column in columns]

    def _written(self, origin: int, step: int, ticks: NDArray[Any]) -> list[Any]:
        finest = [self.given.labels[n] for n in np.flatnonzero(self.lengths == self.lengths.min())]
        like = read_moments([finest[n] for n in time_order(finest, self.where)], self.where)
        if not like.are_dates:  # Years, which read as numbers.
            return like.written(1970 + (origin + step * ticks) // 12)
        return Timeline("month", origin, step).times(ticks, like)

    def _check_one_frequency(
        self, times: NDArray[Any], is_same_series: NDArray[Any], name: Callable[[int], str]
    ) -> None:
        """`times` are in order within each series."""
        is_unlike, is_repeated = np.diff(self.lengths[times]) != 0, np.diff(self.firsts[times]) == 0
        for is_odd, fault, cure in (
            (is_unlike, "two frequencies", "add the column that tells them apart to modes"),
            (is_repeated, "two values in one month", "average them, as months are the finest"),
        ):
            for place in np.flatnonzero(is_same_series & is_odd)[:1]:
                first, second = (self.given.labels[time] for time in times[place : place + 2])
                raise ValueError(
                    f"{name(place)} has {fault}, at {first!r} and {second!r}; keep one, or {cure}"
                )


def mixed_cells(
    times: MixedTimes, modes: dict[Any, Coded], columns: dict[Any, NDArray[Any]]
) -> tuple[list[Any], Generator[tuple[NDArray[Any], NDArray[Any]], None, None]]:
    """The times of the panel; and each column's values, with their cells in its grid."""
    sizes = [len(mode.labels) for mode in modes.values()]
    codes = [np.zeros_like(times.given.codes), *(mode.codes for mode in modes.values())]
    series = np.ravel_multi_index(codes, [1, *sizes])

    def describe(column: Any, row: int) -> str:
        keys = (f"{name}={mode.labels[mode.codes[row]]!r}" for name, mode in modes.items())
        return ", ".join([described(column), *keys])

    placed = [
        times.placed(series, values, functools.partial(describe, name))
        for name, values in columns.items()
    ]
    labels, places = times.axis(placed)
    parts = zip(places, placed, columns.values(), strict=True)
    return labels, ((at * math.prod(sizes) + series[p.rows], v[p.rows]) for at, p, v in parts)
