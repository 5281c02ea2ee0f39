"""Finds the timeline that rising times lie on, even where some are absent."""

from collections.abc import Iterator

import numpy as np

from torchtfm._calendar.moments import Moments, has_nanoseconds
from torchtfm._calendar.months import LONGEST_MONTH, count_month_days, keeps_one_day, recurring_days
from torchtfm._calendar.timeline import DAY, HOUR, WEEK, Timeline, counted

_LEAST_REPEATS = 3  # Of a day or a week, before what it always lacks is taken to be closed.
_LEAST_FILLED = 0.8  # Of the points of a pattern, before the times are taken to follow it.
_SHORTEST_MONTH = 25 * DAY
_BUSINESS_DAYS = np.arange(5)


def find_timeline(moments: Moments) -> Timeline:
    """Of the grids that hold all the times, the one with fewest points to spare."""

    def waste(timeline: Timeline) -> float:
        ticks = timeline.ticks(moments)
        return float(ticks[-1]) if (ticks == ticks.round()).all() else np.inf

    timeline = min(_candidates(moments), key=waste)
    ticks = timeline.ticks(moments).round().astype(np.int64)
    rows = np.flatnonzero(np.diff(ticks) != 1) + 1
    if timeline.scale == "instant":
        ahead = counted(moments, "clock")[0] - counted(moments, "instant")[0]
        timeline = timeline._replace(utc_offset=int(ahead), zone=str(moments.zone))
    return timeline._replace(jumps=tuple(zip(ticks[rows].tolist(), rows.tolist(), strict=True)))


def _candidates(moments: Moments) -> Iterator[Timeline]:
    """Of two that serve equally, the earlier wins."""
    if not moments.are_dates:
        yield _regular(moments, "number")
        return
    if has_nanoseconds(moments.shown):
        yield _regular(moments, "nanosecond")
        return
    shortest = np.diff(counted(moments, "clock")).min()
    is_monthly = shortest >= _SHORTEST_MONTH and np.diff(counted(moments, "month")).all()
    if moments.elapsed is not None:
        yield _regular(moments, "month" if is_monthly else "number")
        return
    if is_monthly:
        if not keeps_one_day(moments.shown):
            yield _regular(moments, "clock")
        yield _regular(moments, "month")
        return
    # When the clocks change, days keep to the clock, and hours to the time that has passed.
    has_zone = moments.instants is not None
    if has_zone and shortest < DAY:
        yield _regular(moments, "instant")
    if shortest > 0:
        by_clock = _regular(moments, "clock")
        if not has_zone or HOUR % by_clock.step:
            yield by_clock
        yield from _opening_hours(moments)
    if has_zone and shortest >= DAY:
        yield _regular(moments, "instant")
    if shortest > DAY:
        patterns = *_every_few_business_days(moments), *_days_of_months(moments)
        yield from (one for one in patterns if _is_filled(one, moments, _LEAST_FILLED))


def _is_filled(timeline: Timeline, moments: Moments, share: float) -> bool:
    """Else one stray time would turn weeks into business days, or months into half-months."""
    return bool(len(moments.shown) >= share * (timeline.ticks(moments)[-1] + 1))


def _regular(moments: Moments, scale: str) -> Timeline:
    counts = counted(moments, scale)
    gaps, span = np.diff(counts), (counts[-1] - counts[0]).item()
    median = np.sort(gaps)[(len(gaps) - 1) // 2]
    usual = span / float((gaps / median).round().sum())
    if counts.dtype.kind == "f":
        return Timeline(scale, counts[0].item(), usual)
    divisor = int(np.gcd.reduce(gaps))
    # One stray time among hours does not make them minutes, and nor does a jittery clock.
    is_astray = (gaps == median).mean() > 0.8 or len(gaps) * divisor < 0.2 * span
    step = round(usual / divisor) * divisor if median > divisor and is_astray else divisor
    return Timeline(scale, counts[0].item(), step)


def _every_few_business_days(moments: Moments) -> Iterator[Timeline]:
    days = moments.shown.astype("M8[D]")
    if len(days) > len(_BUSINESS_DAYS) and np.is_busday(days).all():
        step = int(np.busday_count(days[:-1], days[1:]).min())
        slots = (np.busday_offset(days[0], step * _BUSINESS_DAYS) - days[0]).astype(np.int64) * DAY
        origin = int(counted(moments, "clock")[0])
        yield Timeline("clock", origin, step * WEEK, tuple(slots.tolist()))


def _days_of_months(moments: Moments) -> Iterator[Timeline]:
    if days := recurring_days(moments.shown):
        origin = int(count_month_days(moments.shown[:1], days[-1])[0])
        slots = sorted((day - origin) % LONGEST_MONTH for day in days)
        yield Timeline("days of months", origin, LONGEST_MONTH, tuple(slots))


def _opening_hours(moments: Moments) -> Iterator[Timeline]:
    """Business days, and other weeks that always lack the same days or hours."""
    counts = counted(moments, "clock")
    origin, span = int(counts[0]), int(counts[-1] - counts[0])
    since_monday = (counts + 3 * DAY) % WEEK  # 1970 began on a Thursday.
    hours, days = np.unique(since_monday % DAY), np.unique(since_monday // DAY)
    if len(hours) > 1 and span < (_LEAST_REPEATS - 1) * DAY:
        return
    weeks = [(np.arange(7), _LEAST_FILLED)]
    if days[-1] in _BUSINESS_DAYS:
        # First, so that opening hours that have not yet met a weekend are taken to skip it.
        weeks.insert(0, (_BUSINESS_DAYS, 0.5 if len(hours) == 1 else _LEAST_FILLED))
    if span >= _LEAST_REPEATS * WEEK:
        weeks.append((days, _LEAST_FILLED))
    for open_days, least_share in weeks:
        slots = np.sort((open_days[:, None] * DAY + hours - since_monday[0]) % WEEK, axis=None)
        timeline = Timeline("clock", origin, WEEK, tuple(slots.tolist()))
        ever_closes = np.ptp(np.diff(slots, append=WEEK)) > 0
        if ever_closes and _is_filled(timeline, moments, least_share):
            yield timeline
