"""Puts time labels in order, and refuses those whose order would be a guess."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

_PERIODS = {
    "years": re.compile(r"(\d{4})", re.ASCII),
    "quarters": re.compile(r"(\d{4})[-/ :]?Q([1-4])", re.ASCII | re.IGNORECASE),
    "weeks": re.compile(r"(\d{4})[- ]?W(\d\d?)", re.ASCII | re.IGNORECASE),
    "months": re.compile(r"(\d{4})(?:[-/]|[- ]?M)(0?[1-9]|1[0-2])", re.ASCII | re.IGNORECASE),
    "days": re.compile(r"(\d{4})[-/](\d\d?)[-/](\d\d?)", re.ASCII),
}
_WHOLE_NUMBER = re.compile(r"-?\d+", re.ASCII)


def time_order(labels: Sequence[Any], column: str) -> list[int]:
    """The positions of distinct labels, earliest first."""
    keys = list(labels)
    if all(isinstance(label, str) for label in labels):
        keys = _parse_all([label.strip() for label in labels], column)
    _check_one_frequency([_period_kind(key) for key in keys], labels, column)
    try:
        order = sorted(range(len(keys)), key=keys.__getitem__)
    except TypeError as error:
        raise ValueError(f"the times in column {column!r} cannot be ordered: {error}") from None
    for earlier, later in itertools.pairwise(order):
        if keys[earlier] == keys[later]:
            raise ValueError(
                f"column {column!r} spells one time in two ways: "
                f"{labels[earlier]!r} and {labels[later]!r}"
            )
    return order


def _parse_all(labels: list[str], column: str) -> list[Any]:
    if all(_WHOLE_NUMBER.fullmatch(label) for label in labels):
        return [int(label) for label in labels]
    kinds, keys = zip(*(_parse(label, column) for label in labels), strict=True)
    _check_one_frequency(kinds, labels, column)
    return list(keys)


def _parse(label: str, column: str) -> tuple[str, Any]:
    for kind, pattern in _PERIODS.items():
        if match := pattern.fullmatch(label):
            return kind, tuple(map(int, match.groups()))
    try:
        return "times of day", datetime.datetime.fromisoformat(label)
    except ValueError:
        raise ValueError(
            f"the time {label!r} in column {column!r} is ambiguous; convert the column to dates, "
            "or write the year first, as in 2024-01-31, 2024-01 or 2024-Q1"
        ) from None


def _period_kind(key: Any) -> str:
    """pandas periods know their frequency, and dates such as 2024 or 202401 show it."""
    if isinstance(key, int) and (match := re.fullmatch(r"(1[89]|20)\d\d(\d\d){0,2}", str(key))):
        return {4: "years", 6: "months", 8: "days"}[len(match[0])]
    return str(getattr(key, "freqstr", ""))


def _check_one_frequency(kinds: Sequence[str], labels: Sequence[Any], column: str) -> None:
    examples = dict(zip(kinds, labels, strict=True))
    if len(examples) > 1 and "" not in examples:
        found = ", ".join(f"{kind} such as {label!r}" for kind, label in examples.items())
        raise ValueError(f"column {column!r} mixes frequencies: {found}; keep the rows of one")
