"""The grid that times lie on. Its points are numbered, and a point's number is its tick."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtfm._calendar.clock import DAYS_PER_YEAR, Clock
from torchtfm._calendar.moments import Moments, in_zone_named, read_moments
from torchtfm._calendar.months import (
    LONGEST_MONTH,
    at_time_of,
    count_month_days,
    dates_in_months,
    month_days_at,
)
from torchtfm._calendar.spans import span_of

HOUR = 3600 * 10**6
DAY = 24 * HOUR
WEEK = 7 * DAY

_DTYPES = {"month": "M8[M]", "clock": "M8[us]", "instant": "M8[us]", "nanosecond": "M8[ns]"}
_ROUNDING = 0.06  # Of a step, as when February is the year 2020.08.


class Timeline(NamedTuple):
    """Models keep one, so the order of its fields is part of the file format.

    Attributes:
        scale: What is counted: a "number", a "month", microseconds of the local "clock", or of an
            "instant" in UTC, a "nanosecond", or the "days of months" that are all taken to have 31.
        origin: The count at tick 0.
        step: The count after which the slots repeat.
        slots: Where within a step the points lie. Business days are five slots in a week.
        jumps: The tick and the row after each stretch that the fitted series skipped.
        utc_offset: How far the local clock was ahead of UTC at tick 0, where instants are counted.
        zone: The name of its time zone.
    """

    scale: str
    origin: float
    step: float
    slots: tuple[float, ...] = (0,)
    jumps: tuple[tuple[int, int], ...] = ()
    utc_offset: int | None = None
    zone: str = ""

    @property
    def days_per_step(self) -> float:
        """On average, for a timeline of dates."""
        months = {"month": self.step, "days of months": 1}.get(self.scale)
        return (months * DAYS_PER_YEAR / 12 if months else self.step / DAY) / len(self.slots)

    def ticks(self, moments: Moments) -> NDArray[np.float64]:
        """Whole only for the times that lie on the grid."""
        steps, rest = np.divmod(self._counted(moments) - self.origin, self.step)
        within = np.interp(rest, [*self.slots, self.step], np.arange(len(self.slots) + 1))
        ticks: NDArray[np.float64] = steps * len(self.slots) + within
        if isinstance(self.step, float):
            return np.where(abs(ticks - ticks.round()) < _ROUNDING, ticks.round(), ticks)
        return ticks

    def tick_at(self, time: Any) -> float:
        """Of one time, or of the last in a period of months. It is whole only on the grid.

        Raises ValueError for a time of another kind.
        """
        if self.scale == "month":
            month, months, _ = span_of(time, "the time")
            first, last = (month - self.origin + n for n in (0, max(months - 1, 0)))
            return float(max(last // self.step, first / self.step))
        moments = read_moments([time], "the time")
        if not can_count(moments, self.scale):
            raise ValueError(f"{time!r} is of another kind than the times")
        return float(self.ticks(moments)[0])

    def row(self, tick: int) -> int:
        """The steps from the start of the fitted series, as the fit counted them."""
        start, row = max((jump for jump in self.jumps if jump[0] <= tick), default=(0, 0))
        return row + tick - start

    def times(self, ticks: NDArray[np.int64], like: Moments) -> list[Any]:
        return self._written(self._counts(ticks), like)

    def following(self, moments: Moments, count: int) -> list[Any]:
        ahead = np.arange(1, count + 1)
        if len(self.slots) > 1:
            return self.times(int(self.ticks(moments)[-1]) + ahead, moments)
        return self._written(counted(moments, self.scale)[-1] + ahead * self.step, moments)

    def clock(self, moments: Moments) -> Clock | None:
        """At these times. It is None if the timeline does not count dates."""
        if self.scale in ("number", "nanosecond") or not moments.are_dates:
            return None
        shown = moments.shown.astype("M8[us]")
        shifts = np.zeros(len(shown), np.int64)
        if self.utc_offset is not None and moments.instants is not None:
            change = (shown - moments.instants.astype("M8[us]")).astype(np.int64) - self.utc_offset
            shifts = np.trunc(change / self.step).astype(np.int64)
        return Clock(shown, shifts, self.days_per_step)

    def clock_at(self, rows: NDArray[np.int64]) -> Clock | None:
        """For data that have no times, at these steps from the start of the fitted series."""
        if self.scale in ("number", "nanosecond"):
            return None
        if rows.ndim > 1:  # Windows mostly overlap.
            distinct, places = np.unique(rows, return_inverse=True)
            clock = self.clock_at(distinct)
            return clock and clock.rows(places.reshape(rows.shape))
        ticks, starts = np.array([(0, 0), *self.jumps]).T
        last = np.searchsorted(starts, rows, "right").clip(1) - 1
        counts = self._counts(ticks[last] + rows - starts[last])
        dates = self._dates(counts).astype("M8[us]")
        if self.utc_offset is None:
            return self.clock(Moments(dates, lambda date: date))
        return self.clock(in_zone_named(dates, self.zone, self.utc_offset))

    def likely_seasons(self) -> tuple[int, ...]:
        """The steps in an hour, a day, a week, a month and a year."""
        if self.scale in ("number", "nanosecond"):
            return ()
        if self.scale == "days of months":
            return len(self.slots), 12 * len(self.slots)
        spans = [12] if self.scale == "month" else [HOUR, DAY, WEEK]
        if self.step in (DAY, WEEK, 2 * WEEK) and len(self.slots) == 1:
            spans.append(365 * DAY if self.step == DAY else 52 * WEEK)
        periods = {span // self.step * len(self.slots) for span in spans if not span % self.step}
        if self.step == WEEK:
            periods.add(len({slot % DAY for slot in self.slots}))
        return tuple(sorted(map(int, periods - {1})))

    def _counted(self, moments: Moments) -> NDArray[Any]:
        if self.scale != "days of months":
            return counted(moments, self.scale)
        top = max((self.origin + slot) % LONGEST_MONTH for slot in self.slots)
        return count_month_days(moments.shown, int(top))

    def _dates(self, counts: NDArray[Any]) -> NDArray[Any]:
        if self.scale == "days of months":
            return month_days_at(counts)
        return counts.astype(np.int64).astype(_DTYPES[self.scale])

    def _counts(self, ticks: NDArray[np.int64]) -> NDArray[Any]:
        steps, slot = np.divmod(ticks, len(self.slots))
        counts: NDArray[Any] = self.origin + steps * self.step + np.array(self.slots)[slot]
        return counts

    def _written(self, counts: NDArray[Any], like: Moments) -> list[Any]:
        if self.scale == "number":
            return (like.elapsed or like).written(counts)
        dates = self._dates(counts)
        if self.scale == "days of months":
            dates = at_time_of(dates, like.shown)
        if self.scale == "month":
            dates = dates_in_months(dates, like.shown)
        return like.written(dates, are_instants=self.scale in ("instant", "nanosecond"))


def can_count(moments: Moments, scale: str) -> bool:
    if moments.elapsed is not None:
        return scale in ("number", "month")
    if scale == "instant":
        return moments.instants is not None
    return moments.are_dates == (scale != "number")


def counted(moments: Moments, scale: str) -> NDArray[Any]:
    if scale == "number":
        return moments.keys
    dates = moments.shown if scale in ("month", "clock") else moments.keys
    return dates.astype(_DTYPES[scale]).astype(np.int64)
