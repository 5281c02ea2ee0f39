"""Times that are whole numbers: mere counts, or dates without separators, such as 202401."""

import datetime
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtfm._calendar.text import check_one_frequency

YEAR_FIRST = re.compile(r"(1[89]|20)\d\d(\d\d){0,2}")  # As 2024, 202401 or 20240131.

_WHOLE = re.compile(r"-?[0-9]{1,100}(?:\.0*)?")
# A small letter is a field that may lack its leading zero, or a year of two digits.
_FIELDS = {
    "Y": r"(?P<year>1[89]\d\d|20\d\d)",
    "y": r"(?P<short_year>\d\d)",
    "Q": r"(?P<quarter>[1-4])",
    "M": r"(?P<month>0[1-9]|1[0-2])",
    "m": r"(?P<month>1[0-2]|0?[1-9])",
    "W": r"(?P<week>[0-5]\d)",
    "w": r"(?P<week>[1-5]\d|0?[1-9])",
    "D": r"(?P<day>0[1-9]|[12]\d|3[01])",
    "d": r"(?P<day>[12]\d|3[01]|0?[1-9])",
    "J": r"(?P<day_of_year>[0-3]\d\d)",
    "H": r"(?P<hour>\d\d)",
    "h": r"(?P<hour>\d\d?)",
    "N": r"(?P<minute>\d\d)",
    "S": r"(?P<second>\d\d)",
}
_USUAL = ("YM", "YMD")
_SORTABLE = {
    "YM": "%Y%m",
    "YMD": "%Y%m%d",
    "YQ": "",
    "YW": "%G%V",
    "YJ": "%Y%j",
    "YMDH": "%Y%m%d%H",
    "YMDHN": "%Y%m%d%H%M",
    "YMDHNS": "%Y%m%d%H%M%S",
}
_UNSORTABLE = ("Ym", "Yw", "Ymd", "YMDh", "YDM", "mY", "wY", "dMY", "mDY", "dmY", "mdY")
_UNSORTABLE_SHORT = ("my", "dMy", "mDy")
_LEAST_DENSITY = 0.6  # Of the days in their span. Business days have five in seven.


class Packed(NamedTuple):
    """Dates without separators."""

    dates: list[datetime.datetime]
    write: Callable[[datetime.datetime], float]


def whole_numbers(labels: Sequence[Any]) -> list[int] | None:
    """Also from text, and from the floats that a blank cell turns a column into."""
    numbers = []
    for label in labels:
        if isinstance(label, str) and _WHOLE.fullmatch(label.strip()):
            numbers.append(int(label.partition(".")[0]))
        elif isinstance(label, int | np.integer) or (
            isinstance(label, float) and label.is_integer()
        ):
            numbers.append(int(label))
        else:
            return None
    return numbers


def read_digits(numbers: list[int], labels: Sequence[Any], where: str) -> Packed | None:
    """None for counts. Refuses dates whose order as numbers is not their order in time."""
    ordered = sorted(numbers)
    is_count = len({b - a for a, b in itertools.pairwise(ordered)}) <= 1
    for layout in _USUAL if is_count else _SORTABLE:
        if dates := _dates(numbers, layout):
            return Packed(dates, functools.partial(_written, layout))
    if is_count and len(numbers) > 2:
        return None
    check_one_frequency(list(map(_frequency, numbers)), labels, where)
    for layout in _UNSORTABLE + _UNSORTABLE_SHORT:
        dates = _dates(ordered, layout)
        if dates and dates != sorted(dates) and (layout in _UNSORTABLE or _is_dense(dates)):
            late = next(n for n in range(1, len(dates)) if dates[n] < dates[n - 1])
            first, second = (labels[numbers.index(ordered[n])] for n in (late - 1, late))
            raise ValueError(
                f"the times in {where} are ambiguous: {first!r} comes before {second!r} as a "
                "number, but after it as a date; convert them to dates, or write the year first "
                "and months with two digits, as in 202401"
            )
    return None


def read_decimals(numbers: list[float]) -> Packed | None:
    """Quarters such as 2024.4 and months such as 2024.12. None for other fractions."""
    for layout, unit in (("YQ", 10), ("YM", 100)):
        whole = [round(number * unit) for number in numbers if abs(number) < 10**4]
        if [number / unit for number in whole] == numbers and (dates := _dates(whole, layout)):
            break
    else:
        return None
    return Packed(dates, lambda date: _written(layout, date) / unit)


def _dates(numbers: list[int], layout: str) -> list[datetime.datetime]:
    """Empty unless every number is a date in this layout."""
    pattern, dates = re.compile("".join(_FIELDS[letter] for letter in layout)), []
    for number in numbers:
        if not (match := pattern.fullmatch(str(number))):
            return []
        try:
            dates.append(_date(**{name: int(text) for name, text in match.groupdict().items()}))
        except ValueError:
            return []
    return dates


def _date(
    year: int = 0,
    short_year: int = 0,
    quarter: int = 1,
    week: int | None = None,
    day_of_year: int = 1,
    **fields: Any,
) -> datetime.datetime:
    year = year or 1950 + (short_year + 50) % 100
    if week is not None:
        return datetime.datetime.fromisocalendar(year, week, 1)
    fields = {"month": 3 * quarter - 2, "day": 1, **fields}
    date = datetime.datetime(year, **fields) + datetime.timedelta(day_of_year - 1)
    if date.year != year:
        raise ValueError
    return date


def _written(layout: str, date: datetime.datetime) -> int:
    if layout == "YQ":
        return 10 * date.year + (date.month + 2) // 3
    return int(date.strftime(_SORTABLE[layout]))


def _is_dense(dates: list[datetime.datetime]) -> bool:
    """Many counts could be dates with short years, but few would then fill a calendar."""
    days = {date.day for date in dates}
    step = 30.4 if len(days) == 1 or min(days) >= 28 else 1
    return len(dates) > max(2, _LEAST_DENSITY * (max(dates) - min(dates)).days / step)


def _frequency(number: int) -> str:
    match = YEAR_FIRST.fullmatch(str(number))
    return {4: "years", 6: "months", 8: "days"}[len(match[0])] if match else ""
