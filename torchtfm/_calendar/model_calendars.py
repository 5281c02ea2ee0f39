"""cftime's dates, which xarray gives for climate models: years may have 360 days, or never leap."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._calendar.months import last_days

_OURS = ("standard", "gregorian", "proleptic_gregorian")
_FIRST_GREGORIAN_YEAR = 1583
_CLOCK = ("hour", "minute", "second", "microsecond")


def is_our_calendar(labels: Sequence[Any]) -> bool:
    return labels[0].calendar in _OURS and min(labels).year >= _FIRST_GREGORIAN_YEAR


def since_1970(labels: Sequence[Any]) -> tuple[Any, list[datetime.timedelta]]:
    """That year's start in their own calendar, and the time from it to each."""
    epoch = labels[0].replace(year=1970, month=1, day=1, **dict.fromkeys(_CLOCK, 0))
    return epoch, [label - epoch for label in labels]


def nearest_dates(labels: Sequence[Any]) -> tuple[NDArray[Any], Callable[[Any], Any]]:
    """Our own dates of the same months, and the way back. A month's end or middle stays one."""
    are_ends = len(labels) > 1 and all(label.day == label.daysinmonth for label in labels)
    are_middles = len(labels) > 1 and all(label == _middle(label) for label in labels[-12:])

    def write(date: datetime.datetime) -> Any:
        clock = {name: getattr(date, name) for name in _CLOCK}
        first = labels[-1].replace(year=date.year, month=date.month, day=1, **clock)
        if are_middles:
            return _middle(first)
        return first.replace(day=min(31 if are_ends else date.day, first.daysinmonth))

    months = np.array([12 * (label.year - 1970) + label.month - 1 for label in labels], "M8[M]")
    days = np.array([30 if are_ends else label.day - 1 for label in labels], "m8[D]")
    clocks = [label - label.replace(**dict.fromkeys(_CLOCK, 0)) for label in labels]
    return np.minimum(months + days, last_days(months)) + np.array(clocks, "m8[us]"), write


def _middle(label: Any) -> Any:
    start = label.replace(day=1, **dict.fromkeys(_CLOCK, 0))
    return start + datetime.timedelta(days=label.daysinmonth / 2)
