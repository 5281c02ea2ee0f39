"""Writes further times as the user wrote the earlier ones."""

import calendar
import datetime
import functools
import itertools
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torchtfm._calendar.text import MONTHS_IN, TOKEN, split_clock

_EXAMPLES = 40


class _Style(NamedTuple):
    """What one example cannot show: October 10th has no zeros to drop, and May no short name."""

    date_width: int
    hour_width: int
    has_full_names: bool


def text_writer(
    labels: Sequence[str], dates: Sequence[datetime.datetime], kind: str
) -> Callable[[datetime.datetime], str]:
    """Imitates the last labels. If that fails, as for weekdays, the year comes first."""
    examples = list(zip(labels[-_EXAMPLES:], dates[-_EXAMPLES:], strict=True))
    writers = [
        functools.partial(_imitated, labels[-1], dates[-1], kind, _Style(*style))
        for style in itertools.product((2, 1), (2, 1), (False, True))
    ]
    best = max(writers, key=lambda write: sum(write(date) == text for text, date in examples))
    if sum(best(date) == text for text, date in examples) > len(examples) / 2:
        return best
    return functools.partial(_standard, kind)


def _imitated(
    example: str, example_date: datetime.datetime, kind: str, style: _Style, date: datetime.datetime
) -> str:
    day, clock = split_clock(example)
    month_name = calendar.month_name[example_date.month].lower()
    names = [t for t in TOKEN.findall(day) if len(t) > 2 and month_name.startswith(t.lower())]
    year, *fields = _fields(date, kind)
    numbers = iter(fields[len(names) :])

    def in_day(match: re.Match[str]) -> str:
        token = match[0]
        if token in names:
            name = calendar.month_name[date.month][: None if style.has_full_names else 3]
            return name.upper() if token.isupper() else name.lower() if token.islower() else name
        if not token.isdigit():
            return token
        if len(token) > 2:
            return f"{year:04}" if len(token) == 4 else f"{date:%Y%m%d}"
        return f"{next(numbers, 0):0{style.date_width}}"

    def in_clock(match: re.Match[str]) -> str:
        hour = (date.hour + 11) % 12 + 1 if has_noon else date.hour
        whole = f"{hour:0{style.hour_width}}:{date:%M:%S.%f}000"
        return whole[: whole.index(":") + len(match[1])]

    noon = "PM" if date.hour >= 12 else "AM"
    clock, has_noon = re.subn(
        "(?i)[ap]m", lambda m: noon if m[0].isupper() else noon.lower(), clock
    )
    return TOKEN.sub(in_day, day) + re.sub(r"^[0-9]+([0-9:.]*)", in_clock, clock)


def _fields(date: datetime.datetime, kind: str) -> tuple[int, ...]:
    if kind == "weeks":
        return date.isocalendar()[:2]
    return date.year, (date.month - 1) // MONTHS_IN.get(kind, 1) + 1, date.day


def _standard(kind: str, date: datetime.datetime) -> str:
    year, number = _fields(date, kind)[:2]
    if kind in ("half-years", "quarters", "weeks"):
        return f"{year:04}-{kind[0].upper()}{number}"
    return date.isoformat(" ")[: {"years": 4, "months": 7, "days": 10}.get(kind)]
