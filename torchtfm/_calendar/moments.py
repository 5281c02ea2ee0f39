"""Times of any type as arrays of numbers or dates, with the way back to that type."""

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
from torchtfm._calendar.spelling import text_writer
from torchtfm._calendar.text import read_text

_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)


class Moments(NamedTuple):
    shown: NDArray[Any]  # Numbers, or as datetime64 what the calendar and the local clock showed.
    write: Callable[[Any], Any]  # From a number or a datetime to a time like the user's.
    instants: NDArray[Any] | None = None  # In UTC, if the times have a zone.
    zone: Any = None

    @property
    def are_dates(self) -> bool:
        return self.shown.dtype.kind == "M"

    @property
    def keys(self) -> NDArray[Any]:
        """What tells the times apart, and orders them."""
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
    if are(str):
        return _from_text(labels, where)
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
    return Moments(shown, type(last), instants, index.tz)


def _from_durations(labels: list[Any]) -> Moments:
    def write(count: int) -> Any:
        unit = _MICROSECOND if isinstance(last, datetime.timedelta) else np.timedelta64(1, "us")
        return last + (count - int(counts[-1])) * unit

    counts, last = np.array(labels).astype("m8[us]").astype(np.int64), labels[-1]
    return Moments(counts, write)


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
    return Moments(shown, write, shown - ahead, dates[-1].tzinfo)


def _in_zone(date: datetime.datetime, zone: Any, is_instant: bool) -> datetime.datetime:
    if is_instant:
        date = date.replace(tzinfo=datetime.UTC)
    else:  # pytz's zones cannot simply be attached.
        date = zone.localize(date) if hasattr(zone, "localize") else date.replace(tzinfo=zone)
    return date.astimezone(datetime.UTC).astimezone(zone)
