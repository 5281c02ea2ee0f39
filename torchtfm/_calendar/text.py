"""Reads times that are written as text, and refuses those whose meaning would be a guess.

Month names and times of day are left to dateutil, which is pandas' own parser. Calling it directly
reads every library's frames alike.
"""

import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from torchtfm._base.extras import require

TOKEN = re.compile(r"[0-9]+|[^\W\d_]+")
MONTHS_IN = {"years": 12, "half-years": 6, "quarters": 3, "months": 1}

_CLOCK = re.compile(
    r"(?<=[T\s_日])[0-9]{1,2}(?::[0-9]|\.[0-9]{2}(?!\.?[0-9]{4})|\s?[ap]m\b|h).*", re.IGNORECASE
)
_PERIOD_WORDS = {
    **dict.fromkeys(["h", "s", "half"], "half-years"),
    **dict.fromkeys(["q", "qtr", "quarter"], "quarters"),
    **dict.fromkeys(["m", "month"], "months"),
    **dict.fromkeys(["w", "wk", "week"], "weeks"),
}
_HIGHEST = {"half-years": (2,), "quarters": (4,), "months": (12,), "days": (12, 31), "years": ()}
_MERE_MARKS = frozenset("t年月日년월일")
_LONGEST = 80


class Reading(NamedTuple):
    kind: str
    key: Any  # A datetime for a time of day. Else the year, and then the month, week or the like.

    def moment(self) -> datetime.datetime:
        """Its start. Raises ValueError for a week or a day that only other calendars have."""
        if isinstance(self.key, datetime.datetime):
            return self.key
        if self.kind == "weeks":
            return datetime.datetime.fromisocalendar(self.key[0], self.key[1], 1)
        year, number, day = (*self.key, 1, 1)[:3]
        return datetime.datetime(year, 1 + (number - 1) * MONTHS_IN.get(self.kind, 1), day)


def read_text(labels: Sequence[str], where: str) -> list[Reading]:
    readings = []
    for label in labels:
        try:
            readings.append(_read(label.strip()))
        except (ValueError, OverflowError):
            raise ValueError(
                f"the time {label!r} in {where} is ambiguous, or is no date; convert it to dates, "
                "or write the year first and then the month, as in 2024-01-31, 2024-01 or 2024-Q1"
            ) from None
    check_one_frequency([reading.kind for reading in readings], labels, where)
    _check_decimals(labels, where)
    return readings


def check_one_frequency(kinds: Sequence[str], labels: Sequence[Any], where: str) -> None:
    examples = dict(zip(kinds, labels, strict=True))
    if len(examples) > 1 and "" not in examples:
        found = ", ".join(f"{kind} such as {label!r}" for kind, label in examples.items())
        raise ValueError(
            f"{where} mixes frequencies: {found}; keep the rows of one, or put months, quarters "
            "and years in one panel with from_frame(mixed_frequency=True)"
        )


def split_clock(label: str) -> tuple[str, str]:
    match = _CLOCK.search(label)
    return (label[: match.start()], match[0]) if match else (label, "")


def _read(label: str) -> Reading:
    if len(label) > _LONGEST:
        raise ValueError
    if len(label) > len("2024-01-31") or re.fullmatch(r"\d{4}(-?)W\d\d\1\d", label):
        try:
            return Reading("times of day", datetime.datetime.fromisoformat(label))
        except ValueError:
            pass
    date, clock = split_clock(label)
    day = _read_date(date)
    if not clock:
        return day
    if day.kind != "days":
        raise ValueError
    since_midnight, zone = _read_clock(clock)
    return Reading("times of day", (day.moment() + since_midnight).replace(tzinfo=zone))


@functools.lru_cache(1 << 14)
def _read_date(text: str) -> Reading:
    tokens = [token for token in TOKEN.findall(text.lower()) if token not in _MERE_MARKS]
    if len(tokens) == 1 and len(tokens[0]) == len("20240131"):
        tokens = [tokens[0][:4], tokens[0][4:6], tokens[0][6:]]
    words = [token for token in tokens if not token.isdigit()]
    (year,) = [int(token) for token in tokens if token.isdigit() and len(token) > 2]
    others = [int(token) for token in tokens if token.isdigit() and len(token) <= 2]
    if f"{year:04}" not in tokens:
        raise ValueError
    if len(words) == len(others) == 1 and words[0] in _PERIOD_WORDS:
        kind = _PERIOD_WORDS[words[0]]
    elif not words and int(tokens[0]) == year and len(others) <= 2:
        kind = ("years", "months", "days")[len(others)]
    elif words and len(others) <= 1:
        kind, others = ("months", "days")[len(others)], [_month_of(tokens, year), *others]
    else:  # Nothing says which number is the month.
        raise ValueError
    if kind != "weeks" and not all(0 < n <= m for n, m in zip(others, _HIGHEST[kind], strict=True)):
        raise ValueError
    return Reading(kind, (year, *others))


def _month_of(tokens: list[str], year: int) -> int:
    parser = require("dateutil.parser", "reading the names of months")
    if not any(map(parser.parserinfo().month, tokens)):
        raise ValueError
    date = parser.parse(" ".join(tokens), default=datetime.datetime(year, 1, 1), ignoretz=True)
    if date.time() != datetime.time():
        raise ValueError
    return int(date.month)


@functools.lru_cache(1 << 14)
def _read_clock(text: str) -> tuple[datetime.timedelta, datetime.tzinfo | None]:
    def zone(name: str | None, offset: int | None) -> datetime.tzinfo | None:
        if name and offset is None:  # CST is in use on three continents.
            raise ValueError
        return None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset))

    # dateutil knows no 24:00, and takes UTC+1 to lie west of Greenwich.
    plain, is_end_of_day = re.subn(r"^24(?=:00)", "00", re.sub(r"(UTC|GMT)(?=[-+])", "", text))
    plain = re.sub(r"^([0-9.]+)", lambda dotted: dotted[0].replace(".", ":", 2), plain)
    midnight = datetime.datetime(2000, 1, 1)
    parser = require("dateutil.parser", "reading times of day")
    moment = parser.parse(plain, default=midnight, tzinfos=zone)
    if moment.date() != midnight.date():
        raise ValueError
    since_midnight = moment.replace(tzinfo=None) - midnight + datetime.timedelta(is_end_of_day)
    return since_midnight, moment.tzinfo


def _check_decimals(labels: Sequence[str], where: str) -> None:
    """A spreadsheet takes 2019.10 for a number, and saves it as 2019.1."""
    cut = next((label for label in labels if label.strip()[4:] == ".1"), None)
    if cut and any(re.fullmatch(r"[0-9]{4}\.0[1-9]", label.strip()) for label in labels):
        raise ValueError(
            f"the time {cut!r} in {where} is ambiguous, as it may be October without its zero; "
            "write months as in 2024-10"
        )
