"""The stretch of the calendar that one time stands for, such as a quarter."""

import datetime
from typing import Any, NamedTuple

from torchtfm._base.extras import is_instance
from torchtfm._calendar.digits import YEAR_FIRST, whole_numbers
from torchtfm._calendar.moments import read_moments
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


def _month(date: datetime.date) -> int:
    return 12 * (date.year - 1970) + date.month - 1
