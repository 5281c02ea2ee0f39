"""Times of any type as arrays of numbers or dates, with the way back to that type."""

from __future__ import annotations

import datetime
import functools
import numbers
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.extras import is_instance, require
from torchtfm._calendar.digits import read_decimals, read_digits, whole_numbers
from torchtfm._calendar.model_calendars import is_our_calendar, nearest_dates, since_1970
from torchtfm._calendar.numbered import read_numbered
from torchtfm._calendar.spelling import text_writer
from torchtfm._calendar.text import read_text

_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)


class Moments(NamedTuple):
    shown: NDArray[Any]  # Numbers, or as datetime64 what the calendar and the local clock showed.
    write: Callable[[Any], Any]  # From a number or a datetime to a time like the user's.
    instants: NDArray[Any] | None = None  # In UTC, if the times have a zone.
    zone: Any = None
    # In a climate model's calendar, the time that has passed. Only the months shown are then true.
    elapsed: Moments | None = None

    @property
    def are_dates(self) -> bool:
        return self.shown.dtype.kind == "M"

    @property
    def keys(self) -> NDArray[Any]:
        """What tells the times apart, and orders them."""
        if self.elapsed is not None:
            return self.elapsed.shown
        return self.shown if self.instants is None else self.instants

    def written(self, values: NDArray[Any], *, are_instants: bool = False) -> list[Any]:
        if not self.are_dates:
            return [self.write(number) for number in values.tolist()]
        if has_nanoseconds(values):  # Which a datetime cannot hold.
            return list(values)
        dates = values.astype("M8[us]").tolist()
        if self.zone is not None:
            dates = [_in_zone(date, self.zone, are_instants) for date in dates]
        return [self.write(date) for date in dates]


def in_zone_named(instants: NDArray[Any], name: str, utc_offset: int) -> Moments:
    """With this offset in microseconds throughout, if no zone is known by that name."""
    try:
        zone: datetime.tzinfo = zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        zone = datetime.timezone(utc_offset * _MICROSECOND)
    dates = [_in_zone(date, zone, is_instant=True) for date in instants.tolist()]
    return _from_datetimes(dates, lambda date: date, "x")


def has_nanoseconds(dates: NDArray[Any]) -> bool:
    return bool((dates != dates.astype("M8[us]")).any())


def read_moments(times: Any, where: str) -> Moments:
    """From a sequence or a pandas index. Raises ValueError unless they are dates or numbers."""
    if is_instance(times, "pandas", "DatetimeIndex") or is_instance(times, "pandas", "PeriodIndex"):
        return _from_pandas(times)
    labels = list(times)

    def are(kind: Any) -> bool:
        return all(isinstance(label, kind) for label in labels)

    if are(np.datetime64):
        return Moments(np.array(labels), lambda date: np.datetime64(date).astype(labels[-1].dtype))
    if are(np.timedelta64) or are(datetime.timedelta):
        return _from_durations(labels)
    if whole := whole_numbers(labels):
        return _from_whole(whole, labels, where)
    if are(numbers.Real):
        if packed := read_decimals(labels):
            return Moments(np.array(packed.dates, "M8[us]"), packed.write)
        return Moments(np.array(labels, np.float64), lambda number: float(f"{number:.15g}"))
    if numbered := read_numbered(labels, where):
        counts = read_moments(numbered.digits, where)
        return counts._replace(write=lambda count: numbered.prefix + counts.write(count))
    if are(str):
        return _from_text(labels, where)
    if all(is_instance(label, "cftime", "datetime") for label in labels):
        return _from_cftime(labels, where)
    if any(is_instance(labels[0], "pandas", name) for name in ("Timestamp", "Period")):
        index = require("pandas", "reading its times").Index(labels)
        if index.dtype != object:
            return _from_pandas(index)
    if are(datetime.datetime):
        return _from_datetimes(labels, lambda date: date, where)
    if are(datetime.date):
        return Moments(np.array(labels, "M8[us]"), datetime.datetime.date)
    raise ValueError(f"the times in {where}, such as {labels[0]!r}, are neither dates nor numbers")


def _from_pandas(index: Any) -> Moments:
    last = index[-1]
    if not isinstance(last, datetime.datetime):
        return Moments(index.to_timestamp().to_numpy(), lambda date: type(last)(date, index.freq))
    if index.tz is None:
        return Moments(index.to_numpy(), type(last))
    shown, instants = index.tz_localize(None).to_numpy(), index.tz_convert(None).to_numpy()
    return Moments(_as_scheduled(shown, index.tz), type(last), instants, index.tz)


def _from_durations(labels: list[Any]) -> Moments:
    """In microseconds, which have a fraction only if the durations do."""

    def write(count: float) -> Any:
        if is_whole:
            unit = _MICROSECOND if isinstance(last, datetime.timedelta) else np.timedelta64(1, "us")
            return last + round(count - counts[-1].item()) * unit
        return last + np.timedelta64(round(1000 * (count - counts[-1])), "ns")

    # pandas' own durations would lose their nanoseconds on the way into an array.
    exact = [one.to_numpy() if hasattr(one, "to_numpy") else np.timedelta64(one) for one in labels]
    durations, last = np.array(exact), labels[-1]
    is_whole = bool((durations == durations.astype("m8[us]")).all())
    whole = durations.astype("m8[us]").astype(np.int64)
    counts: NDArray[Any] = whole if is_whole else durations / np.timedelta64(1, "us")
    return Moments(counts, write)


def _from_cftime(labels: list[Any], where: str) -> Moments:
    if len({label.calendar for label in labels}) > 1:
        raise ValueError(f"the times in {where} are of several calendars")
    if is_our_calendar(labels):
        return Moments(*nearest_dates(labels))
    epoch, durations = since_1970(labels)
    counts = _from_durations(durations)
    elapsed = counts._replace(write=lambda count: epoch + counts.write(count))
    return Moments(*nearest_dates(labels), elapsed=elapsed)


def _from_whole(whole: list[int], labels: list[Any], where: str) -> Moments:
    def write(number: float) -> Any:
        last = labels[-1]
        return f"{number:0{min(map(len, labels))}}" if isinstance(last, str) else type(last)(number)

    if packed := read_digits(whole, labels, where):
        return Moments(np.array(packed.dates, "M8[us]"), lambda date: write(packed.write(date)))
    if max(map(abs, whole)) >= 1 << 62:
        raise ValueError(f"the times in {where}, such as {labels[-1]!r}, are too large to count")
    return Moments(np.array(whole), write)


def _from_text(labels: list[str], where: str) -> Moments:
    readings = read_text(labels, where)
    try:
        dates = [reading.moment() for reading in readings]
    except ValueError as error:
        raise ValueError(f"the times in {where} are not of the usual calendar: {error}") from None
    writer = functools.cache(lambda: text_writer(labels, dates, readings[0].kind))
    return _from_datetimes(dates, lambda date: writer()(date), where)


def _from_datetimes(dates: list[Any], write: Callable[[Any], Any], where: str) -> Moments:
    counts = [(date.replace(tzinfo=None) - _EPOCH) // _MICROSECOND for date in dates]
    shown, offsets = np.array(counts, "M8[us]"), [date.utcoffset() for date in dates]
    if all(offset is None for offset in offsets):
        return Moments(shown, write)
    if None in offsets:
        raise ValueError(f"some times in {where} have a time zone, and others have none")
    ahead = np.array([offset // _MICROSECOND for offset in offsets], "m8[us]")
    zone = dates[-1].tzinfo
    return Moments(_as_scheduled(shown, zone), write, shown - ahead, zone)


def _as_scheduled(shown: NDArray[Any], zone: Any) -> NDArray[Any]:
    """Days that share one time of day keep it where the clocks skip it, as Chile's do midnight."""
    days = shown.astype("M8[D]")
    if np.isnat(days).any() or len(days) < 3 or (days[1:] == days[:-1]).any():
        return shown
    scheduled: NDArray[Any] = days + np.sort(shown - days)[len(days) // 2]
    moved = scheduled[scheduled != shown].astype("M8[us]").tolist()
    are_skipped = all(_in_zone(date, zone, False).replace(tzinfo=None) != date for date in moved)
    return scheduled if are_skipped else shown


def _in_zone(date: datetime.datetime, zone: Any, is_instant: bool) -> datetime.datetime:
    """A local time that comes twice is the first, and one that is skipped moves forward."""
    if is_instant:
        date = date.replace(tzinfo=datetime.UTC)
    elif hasattr(zone, "localize"):  # pytz's zones cannot simply be attached.
        first = zone.normalize(zone.localize(date, is_dst=True))
        date = first if first.replace(tzinfo=None) == date else zone.localize(date)
    else:
        date = date.replace(tzinfo=zone)
    return date.astimezone(datetime.UTC).astimezone(zone)
