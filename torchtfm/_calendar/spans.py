"""The stretch of the calendar that one time stands for, such as a quarter."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.extras import is_instance
from torchtfm._calendar.digits import YEAR_FIRST, whole_numbers
from torchtfm._calendar.moments import Moments, read_moments
from torchtfm._calendar.text import MONTHS_IN, read_text


class Span(NamedTuple):
    month: int  # The first, counted from January 1970.
    months: int  # 0 for a date, which does not say how long its period is.
    is_first_day: bool


def span_of(time: Any, where: str) -> Span:
    """Raises ValueError unless it is a date or a period. One under a month counts as a date."""
    if is_instance(time, "pandas", "Period"):
        start, end = time.start_time, time.end_time
        is_whole = start.day == 1 and end.is_month_end
        return Span(_month(start), (_month(end) + 1 - _month(start)) * is_whole, start.day == 1)
    if (numbers := whole_numbers([time])) and YEAR_FIRST.fullmatch(digits := str(numbers[0])):
        time = "-".join(filter(None, [digits[:4], digits[4:6], digits[6:]]))
    if isinstance(time, str):
        (reading,) = read_text([time], where)
        start = reading.moment()
        return Span(_month(start), MONTHS_IN.get(reading.kind, 0), start.day == 1)
    if not (moments := read_moments([time], where)).are_dates:
        raise ValueError(f"the time {time!r} in {where} is no year, quarter, month or date")
    day = moments.shown.astype("M8[D]").item()
    return Span(_month(day), 0, day.day == 1)


def rows_between(times: Sequence[Any], first: Any, last: Any) -> list[int]:
    """Both ends count, and either may be None. One such as "2024" stands for its whole period."""
    place = {time: row for row, time in enumerate(times)}
    if all(end is None or end in place for end in (first, last)):
        return list(range(place.get(first, 0), place.get(last, len(times) - 1) + 1))
    moments, is_within = read_moments(times, "the panel"), np.ones(len(times), bool)
    if first is not None:
        keys, start, _ = _extent(first, moments)
        is_within &= keys >= start
    if last is not None:
        keys, _, end = _extent(last, moments)
        is_within &= keys <= end
    rows: list[int] = np.flatnonzero(is_within).tolist()
    return rows


def _extent(time: Any, among: Moments) -> tuple[NDArray[Any], Any, Any]:
    """The keys to compare it with, and its first and last moment on their scale."""
    own = read_moments([time], "the selection")
    is_year = not own.are_dates and YEAR_FIRST.fullmatch(str(own.shown[0])) is not None
    if among.are_dates != (own.are_dates or (is_year and among.are_dates)):
        kind = "dates" if among.are_dates else "numbers"
        raise ValueError(f"the times are {kind}, but {time!r} is not one")
    if not among.are_dates:
        return among.keys, own.keys[0], own.keys[0]
    if own.instants is not None and among.instants is not None:
        return among.instants, own.instants[0], own.instants[0]
    if is_instance(time, "pandas", "Period"):
        return among.shown, time.start_time.to_datetime64(), time.end_time.to_datetime64()
    month, months, _ = span_of(time, "the selection")
    if months:
        start, after = np.datetime64(month, "M"), np.datetime64(month + months, "M")
    else:
        start, after = own.shown[0], own.shown[0] + np.timedelta64(_days_in(time), "D")
    return among.shown, start, max(start, after.astype("M8[us]") - np.timedelta64(1, "us"))


def _days_in(time: Any) -> int:
    if isinstance(time, str) and not time.isdigit():
        return {"weeks": 7, "days": 1}.get(read_text([time], "the selection")[0].kind, 0)
    return int(type(time) is datetime.date or whole_numbers([time]) is not None)


def _month(date: datetime.date) -> int:
    return 12 * (date.year - 1970) + date.month - 1
