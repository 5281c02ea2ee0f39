"""Joins times that come in several columns, such as a year and a month."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

from torchtfm._calendar.digits import whole_numbers
from torchtfm._calendar.moments import read_moments
from torchtfm._calendar.numbered import month_named
from torchtfm._calendar.order import time_order
from torchtfm._calendar.text import read_text

_ROLES = {
    "year": ("year", "yr", "yyyy"),
    "date": ("date",),
    "half": ("half", "semester"),
    "quarter": ("quarter", "qtr", "q"),
    "month": ("month", "mon", "mo", "mm"),
    "week": ("week", "wk"),
    "day": ("day", "dd"),
    "time": ("time",),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
    "second": ("second", "sec"),
}
_LETTERED = {"half": "[hs][12]", "quarter": "q[1-4]", "week": r"w\d\d?"}
_DATE_FORMATS = {
    ("date",): "{date}",
    ("year", "half"): "{year}-H{half}",
    ("year", "quarter"): "{year}-Q{quarter}",
    ("year", "week"): "{year}-W{week}",
    ("year", "month"): "{year}-{month}",
    ("year", "month", "day"): "{year}-{month}-{day}",
}
_CLOCK_FORMATS = {
    (): "",
    ("time",): " {time}",
    ("hour",): " {hour}:00",
    ("hour", "minute"): " {hour}:{minute:0>2}",
    ("hour", "minute", "second"): " {hour}:{minute:0>2}:{second:0>2}",
}


def joined(
    names: Sequence[Any], columns: Sequence[list[Any]], where: str
) -> tuple[list[Any], list[int]]:
    """The time of each distinct row of the columns, and the rows in time order.

    Times are dates if each column's name or values show its role, and else tuples.
    """
    roles = [_role(name, column) for name, column in zip(names, columns, strict=True)]
    layout = _layout(roles)
    if layout is not None:
        texts = [_texts(role, column, where) for role, column in zip(roles, columns, strict=True)]
        rows = [dict(zip(roles, row, strict=True)) for row in zip(*texts, strict=True)]
        labels = [layout.format_map(row) for row in rows]
        order, readings = time_order(labels, where), read_text(labels, where)
        try:
            dates = [reading.moment() for reading in readings]
        except ValueError:  # Week 0, or February 30th.
            return list(labels), order
        has_clock = readings[0].kind == "times of day"
        return [date if has_clock else date.date() for date in dates], order
    return list(zip(*columns, strict=True)), _nested_order(roles, columns, where)


def _role(name: Any, column: list[Any]) -> str:
    word, example = str(name).strip().lower(), column[0]
    numbers = set(whole_numbers(column) or ())
    if isinstance(example, datetime.date):
        return "date"
    if isinstance(example, datetime.time):
        return "time"
    for role, words in _ROLES.items():
        if word in words or word.removesuffix("s") in words:
            return role
    if all(isinstance(entry, str) for entry in column):
        if all(map(month_named, column)):
            return "month"
        for role, pattern in _LETTERED.items():
            if all(re.fullmatch(pattern, entry.strip(), re.IGNORECASE) for entry in column):
                return role
    if numbers and min(numbers) >= 1800 and max(numbers) < 2100:
        return "year"
    return "month" if numbers == set(range(1, 13)) else ""


def _layout(roles: list[str]) -> str | None:
    ordered = tuple(role for role in _ROLES if role in roles)
    for date, date_format in _DATE_FORMATS.items():
        for clock, clock_format in _CLOCK_FORMATS.items():
            if ordered == date + clock and len(ordered) == len(roles):
                return date_format + clock_format
    return None


def _texts(role: str, column: list[Any], where: str) -> list[str]:
    if role == "date":
        moments = read_moments(column, where)
        if not moments.are_dates or (moments.shown != moments.shown.astype("M8[D]")).any():
            raise ValueError(f"the dates in {where}, such as {column[0]!r}, must be whole days")
        return [str(day) for day in moments.shown.astype("M8[D]")]
    texts = [str(entry).strip() for entry in whole_numbers(column) or column]
    letters = {"half": "HhSs", "quarter": "Qq", "week": "Ww"}.get(role, "")
    return [text.strip(letters) for text in texts]


def _nested_order(roles: list[str], columns: Sequence[list[Any]], where: str) -> list[int]:
    """By the first column, and then by the next. Those with a role must come coarsest first."""
    known = [role for role in roles if role]
    if known != sorted(known, key=list(_ROLES).index) or (
        not roles[0] and {"year", "date"} & set(known)
    ):
        raise ValueError(
            f"the order of {where} is ambiguous; list the year first and the finest part last, or "
            "name them year, quarter, month, week, day, hour or minute"
        )
    ranks = []
    for column in columns:
        distinct = list(dict.fromkeys(column))
        rank = {distinct[n]: place for place, n in enumerate(time_order(distinct, where))}
        ranks.append([rank[entry] for entry in column])
    keys = list(zip(*ranks, strict=True))
    return sorted(range(len(keys)), key=keys.__getitem__)
