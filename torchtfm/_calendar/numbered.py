"""Times that are a word and a number, such as d_1 or week 12."""

import calendar
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

_NUMBERED = re.compile(r"([^\W\d]\D*)([0-9]{1,18})")
# Such a number is a day of the month, a year of two digits, or a count backwards.
_OTHER_MEANINGS = re.compile(r"[a-z] ?-|lag\W*|lag_", re.IGNORECASE)


class Numbered(NamedTuple):
    prefix: str
    digits: list[str]


def read_numbered(labels: Sequence[Any], where: str) -> Numbered | None:
    """None unless all have one prefix. Refuses numbers that start again, as a winter's weeks do."""
    found = []
    for label in labels:
        if not (isinstance(label, str) and (match := _NUMBERED.fullmatch(label.strip()))):
            return None
        found.append(match)
    if len({match[1] for match in found}) != 1:
        return None
    prefix, digits = found[0][1], [match[2] for match in found]
    if _OTHER_MEANINGS.fullmatch(prefix) or _names_a_month(prefix):
        return None
    numbers = list(map(int, digits))
    drops = [row for row in range(1, len(numbers)) if numbers[row] < numbers[row - 1]]
    is_wrapped = len(drops) == 1 and len(numbers) > 2 and numbers[-1] < numbers[0]
    if is_wrapped and digits != sorted(digits):  # As text, d_10 comes before d_9.
        raise ValueError(
            f"the times in {where} are ambiguous: {labels[drops[0]]!r} follows "
            f"{labels[drops[0] - 1]!r}, as if a new year began; add the year, or sort them"
        )
    return Numbered(prefix, digits)


def month_named(text: str) -> bool:
    """Whether it is a month's name, or its first three letters or more."""
    word = text.strip(" .").lower()
    return len(word) > 2 and any(name.lower().startswith(word) for name in calendar.month_name)


def _names_a_month(prefix: str) -> bool:
    return any(map(month_named, re.findall(r"[^\W\d_]+", prefix)))
