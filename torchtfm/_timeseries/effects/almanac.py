"""The calendar's columns, each with a value for every row of a clock."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._calendar.clock import DAYS_PER_YEAR, Clock
from torchtfm._calendar.holidays import Holidays, easter_sundays

_DAY = np.timedelta64(1, "D")
_MARGIN = 40  # Days past either end, within which a holiday can still reach a row.


class Almanac:
    """A row covers its day, the week that ends on it, or its month or quarter."""

    def __init__(self, clock: Clock, holidays: Holidays | None) -> None:
        self._shown, self._holidays = clock.shown, holidays
        self._days, self._months = clock.shown.astype("M8[D]"), clock.shown.astype("M8[M]")
        first, last = self._days + 1 - max(int(clock.days_per_step), 1), self._days
        if clock.days_per_step >= 28:
            count = round(clock.days_per_step * 12 / DAYS_PER_YEAR)
            start = self._months - self._months.astype(int) % count
            first, last = start.astype("M8[D]"), (start + count).astype("M8[D]") - 1
        self._first, self._last = first.astype(np.int64), last.astype(np.int64)
        self._span = int(self._first.min()) - _MARGIN, int(self._last.max()) + _MARGIN

    def columns(self, kind: str, details: tuple[float, ...]) -> NDArray[Any]:
        """(columns, times)."""
        makers: dict[str, Callable[..., Iterable[NDArray[Any]]]] = {
            "year": lambda *harmonics: waves(self._share_of("Y"), *harmonics),
            "month": lambda *harmonics: waves(self._share_of("M"), *harmonics),
            "day of the month": self._days_of_the_month,
            "turn of the year": self._turn_of_the_year,
            "Easter": self._easter,
            "trading days": self._trading_days,
            "holidays": self._any_holiday,
            "each holiday": self._each_holiday,
        }
        return np.array(list(makers[kind](*details)), np.float32)

    @functools.cached_property
    def holidays(self) -> dict[int, list[int]]:
        return self._holidays.by_name(*self._span) if self._holidays else {}

    def count(self, days: Any) -> NDArray[Any]:
        """How many of these days each row covers."""
        days = np.unique(days)
        until: NDArray[Any] = np.searchsorted(days, self._last, "right")
        until -= np.searchsorted(days, self._first)
        return until

    def _share_of(self, unit: str) -> NDArray[Any]:
        whole = self._shown.astype(f"M8[{unit}]")
        start, end = whole.astype("M8[D]"), (whole + 1).astype("M8[D]")
        share: NDArray[Any] = (self._shown - start) / (end - start)
        return share

    def _days_of_the_month(self) -> list[NDArray[Any]]:
        """Also the last day, and the first and last working days."""
        first, last = self._months.astype("M8[D]"), (self._months + 1).astype("M8[D]") - _DAY
        ends = last, np.busday_offset(first, 0, "forward"), np.busday_offset(last, 0, "backward")
        return [self._days == day for day in (*(first + n for n in range(31)), *ends)]

    def _turn_of_the_year(self, *offsets: float) -> list[NDArray[Any]]:
        """The days at these offsets from 1 January."""
        years = np.array(self._span, "M8[D]").astype("M8[Y]")
        new_years = np.arange(years[0], years[1] + 2).astype("M8[D]").astype(np.int64)
        return [self.count(new_years + int(offset)) for offset in offsets]

    def _easter(self, *offsets: float) -> list[NDArray[Any]]:
        sundays = easter_sundays(*self._span)
        return [self.count(sundays + int(offset)) for offset in offsets]

    def _trading_days(self) -> list[NDArray[Any]]:
        """The number of each weekday, less the usual (Bell and Hillmer, 1983)."""
        usual = np.round((self._last - self._first + 1) / 30.4) * DAYS_PER_YEAR / 12 / 7
        return [(self._last - day) // 7 - (self._first - 1 - day) // 7 - usual for day in range(7)]

    def _any_holiday(self, *offsets: float) -> list[NDArray[Any]]:
        days = np.array([day for days in self.holidays.values() for day in days], np.int64)
        return [self.count(days + int(offset)) for offset in offsets]

    def _each_holiday(self, offset: float, *names: float) -> list[NDArray[Any]]:
        days = (np.array(self.holidays.get(int(name), []), np.int64) for name in names)
        return [self.count(each + int(offset)) for each in days]


def waves(cycles: NDArray[Any], first: float, last: float) -> NDArray[Any]:
    """The cosines and sines of these harmonics, at times that are counted in cycles."""
    angles = np.multiply.outer(2 * np.pi * np.arange(first, last + 1), cycles % 1)
    return np.concatenate([np.cos(angles), np.sin(angles)])
