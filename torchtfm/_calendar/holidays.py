"""The `holidays` argument, and the date of Easter. A day is counted from 1970."""

from __future__ import annotations

import collections
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.extras import is_instance, require
from torchtfm._calendar.moments import read_moments

HolidaysLike: TypeAlias = str | Iterable[Any] | None


class Holidays(NamedTuple):
    region: str = ""  # As "US" or "DE-BY".
    days: tuple[int, ...] = ()

    def by_name(self, first: int, last: int) -> dict[int, list[int]]:
        """The days of each holiday, in the years of these days. A name is kept as its checksum."""
        found = collections.defaultdict(list)
        for day in self.days:  # Dates have no names, so those of one day of the year go together.
            found[zlib.crc32(str(np.datetime64(day, "D"))[-5:].encode())].append(day)
        if self.region:
            years = np.array([first, last], "M8[D]").astype("M8[Y]").astype(int) + 1970
            calendar = _calendar(self.region, range(years[0], years[1] + 1))
            for date in calendar:
                for name in calendar.get_list(date):
                    found[zlib.crc32(name.encode())].append(np.datetime64(date).astype(int))
        return dict(found)


def check_holidays(holidays: object) -> Holidays | None:
    if holidays is None or isinstance(holidays, Holidays):
        return holidays
    if is_instance(holidays, "holidays", "HolidayBase"):
        # It holds only the years that it has been asked for.
        raise TypeError('holidays must name the region, as "US" or "DE-BY", or be a list of dates')
    if isinstance(holidays, str):
        _calendar(holidays, range(0))
        return Holidays(region=holidays)
    if not isinstance(holidays, Iterable):
        raise TypeError(f"holidays must be a region or a list of dates, but is {holidays!r}")
    dates = list(holidays)
    if not dates:
        return None
    moments = read_moments(dates, "holidays")
    if not moments.are_dates or np.isnat(moments.shown).any():
        raise ValueError(f"holidays must be dates, but are such as {dates[:3]!r}")
    return Holidays(days=tuple(np.unique(moments.shown.astype("M8[D]")).astype(int).tolist()))


def _calendar(region: str, years: range) -> Any:
    country, _, part = region.partition("-")
    package = require("holidays", "holidays= with a region")
    try:
        # The names must not depend on the user's locale.
        return package.country_holidays(country, part or None, years, language="en_US")
    except NotImplementedError as error:
        raise ValueError(
            f'holidays must be a region, as "US" or "DE-BY", or a list of dates, but is '
            f"{region!r}: {error}"
        ) from None


def easter_sundays(first: int, last: int) -> NDArray[np.int64]:
    """In the years of these days, by the Gregorian computus (Meeus, 1991, chapter 8)."""
    span = np.array([first, last], "M8[D]").astype("M8[Y]")
    years = np.arange(span[0], span[1] + 1)
    number = years.astype(np.int64) + 1970
    golden, (century, within) = number % 19, np.divmod(number, 100)
    lunar = (century - (century + 8) // 25 + 1) // 3
    moon = (19 * golden + century - century // 4 - lunar + 15) % 30
    weekday = (32 + 2 * (century % 4) + 2 * (within // 4) - moon - within % 4) % 7
    after_march_22 = moon + weekday - 7 * ((golden + 11 * moon + 22 * weekday) // 451)
    march = (years.astype("M8[M]") + 2).astype("M8[D]").astype(np.int64)
    days: NDArray[np.int64] = march + 21 + after_march_22
    return days
