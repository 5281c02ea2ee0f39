"""The day on which monthly, quarterly and yearly times fall."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def keeps_one_day(dates: NDArray[Any]) -> bool:
    return bool((dates_in_months(dates.astype("M8[M]"), dates) == dates).all())


def dates_in_months(months: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    """By the rule that most of the dates `like` follow, and at the last one's time of day."""
    own_days, own_months = like.astype("M8[D]"), like.astype("M8[M]")
    latest = (own_days - own_months).max()
    matches = [(days == own_days).sum() for days in _by_each_rule(own_months, latest)]
    days = _by_each_rule(months, latest)[int(np.argmax(matches))]
    dates: NDArray[Any] = days + (like[-1] - own_days[-1]).astype("m8[us]")
    return dates


def _by_each_rule(months: NDArray[Any], since_first: np.timedelta64) -> list[NDArray[Any]]:
    first = months.astype("M8[D]")
    last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
    return [
        last,
        np.minimum(first + since_first, last),
        np.busday_offset(last, 0, "backward"),
        np.busday_offset(first, 0, "forward"),
    ]
