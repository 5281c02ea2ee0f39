"""The days on which times fall within their months."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

LONGEST_MONTH = 31

_DAY = np.timedelta64(1, "D")
_MOST_IN_MONTH = 4


def keeps_one_day(dates: NDArray[Any]) -> bool:
    """Rules by weekday do not count, since a few steps of four weeks can follow one by chance."""
    days = dates.astype("M8[D]")
    has_one_time = np.ptp(dates - days) == np.timedelta64(0)
    rules = _by_date(dates.astype("M8[M]"), days)
    return bool(has_one_time and any((rule == days).all() for rule in rules))


def dates_in_months(months: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    """By the rule that most of the dates `like` follow, and at the last one's time of day."""
    if (_middles(like.astype("M8[M]")) == like).all():  # As monthly means are often dated.
        return _middles(months)
    days = like.astype("M8[D]")

    def by_each_rule(months: NDArray[Any]) -> list[NDArray[Any]]:
        return _by_date(months, days) + _by_weekday(months, days)

    matches = [(rule == days).sum() for rule in by_each_rule(like.astype("M8[M]"))]
    return at_time_of(by_each_rule(months)[int(np.argmax(matches))], like)


def at_time_of(days: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    dates: NDArray[Any] = days + (like[-1] - like[-1].astype("M8[D]")).astype("m8[us]")
    return dates


def last_days(months: NDArray[Any]) -> NDArray[Any]:
    days: NDArray[Any] = (months + np.timedelta64(1, "M")).astype("M8[D]") - _DAY
    return days


def recurring_days(dates: NDArray[Any]) -> list[int]:
    """The few days that every month has a time on, from 0, as the 1st and the 15th. Else none."""
    days = _since_first(dates)
    is_last, is_late = _is_last(dates), days >= 27
    top = LONGEST_MONTH - 1 if is_last[is_late].all() else days.max()
    distinct: list[int] = np.unique(np.where(is_last, top, days)).tolist()
    return distinct if 1 < len(distinct) <= min(_MOST_IN_MONTH, (len(dates) - 1) // 2) else []


def count_month_days(dates: NDArray[Any], top: int) -> NDArray[np.int64]:
    """As if every month had 31 days. A shorter month's last day stands for the day `top`."""
    days = _since_first(dates)
    days = np.where(_is_last(dates), np.maximum(days, top), days)
    counts: NDArray[np.int64] = dates.astype("M8[M]").astype(np.int64) * LONGEST_MONTH + days
    return counts


def month_days_at(counts: NDArray[Any]) -> NDArray[Any]:
    """The inverse of `count_month_days`."""
    months, days = np.divmod(counts.astype(np.int64), LONGEST_MONTH)
    return _day_in(months.astype("M8[M]"), days)


def _by_date(months: NDArray[Any], like: NDArray[Any]) -> list[NDArray[Any]]:
    """The last day, a fixed one, and the last and the first business day."""
    return [
        last_days(months),
        _day_in(months, _since_first(like).max()),
        np.busday_offset(last_days(months), 0, "backward"),
        np.busday_offset(months.astype("M8[D]"), 0, "forward"),
    ]


def _by_weekday(months: NDArray[Any], like: NDArray[Any]) -> list[NDArray[Any]]:
    """As the third Friday, the last Friday, the third business day, and the 15th or the next."""
    first, days = months.astype("M8[D]"), _since_first(like)
    weekday = (np.arange(7) == (like[-1].astype(np.int64) + 3) % 7).tolist()  # 1970 began Thursday.
    business_days = np.busday_count(like[-1] - days[-1] * _DAY, like[-1])
    usual = _day_in(months, np.bincount(days).argmax())
    return [
        np.busday_offset(first, days[-1] // 7, "forward", weekday),
        np.busday_offset(last_days(months), 0, "backward", weekday),
        np.busday_offset(first, business_days, "forward"),
        np.busday_offset(usual, 0, "forward"),
        np.busday_offset(usual, 0, "backward"),
    ]


def _middles(months: NDArray[Any]) -> NDArray[Any]:
    first = months.astype("M8[us]")
    middles: NDArray[Any] = first + (last_days(months) + _DAY - first) // 2
    return middles


def _day_in(months: NDArray[Any], since_first: Any) -> NDArray[Any]:
    days: NDArray[Any] = np.minimum(months + since_first * _DAY, last_days(months))
    return days


def _since_first(dates: NDArray[Any]) -> NDArray[np.int64]:
    days: NDArray[np.int64] = (dates.astype("M8[D]") - dates.astype("M8[M]")).astype(np.int64)
    return days


def _is_last(dates: NDArray[Any]) -> NDArray[np.bool_]:
    is_last: NDArray[np.bool_] = dates.astype("M8[D]") == last_days(dates.astype("M8[M]"))
    return is_last
