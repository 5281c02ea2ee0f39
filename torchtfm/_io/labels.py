"""A model's labels as JSON, and back. A tuple is a list, and any other type names itself."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np

from torchtfm._base.extras import is_instance, require

LABEL_KEYS = "modes", "labels", "timeline", "covariates", "categories"
USERS_KEYS = *LABEL_KEYS, "times"  # In every schema, these hold the user's own objects.


def _pandas() -> Any:
    return require("pandas", "a model with pandas' own kinds of label")


def _cftime(calendar: str, has_year_zero: bool, *fields: int) -> Any:
    cftime = require("cftime", "a model with cftime's dates")
    return cftime.datetime(*fields, calendar=calendar, has_year_zero=has_year_zero)


_READERS: dict[str, Callable[..., Any]] = {
    "bytes": bytes.fromhex,
    "cftime": _cftime,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "datetime64": np.datetime64,
    "decimal": decimal.Decimal,
    "float": float,
    "interval": lambda *parts: _pandas().Interval(*parts),
    "nanoseconds": lambda count: _pandas().Timedelta(count),
    "period": lambda ordinal, frequency: _pandas().Period(ordinal=ordinal, freq=frequency),
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "timedelta64": np.timedelta64,
    "timestamp": lambda text: _pandas().Timestamp(text),
    "uuid": uuid.UUID,
}


def encoded(label: Any) -> Any:
    if isinstance(label, tuple | list | range):
        return list(map(encoded, label))
    if isinstance(label, np.number | np.bool_) and not isinstance(label, np.timedelta64):
        label = label.item()
    if isinstance(label, float) and np.isfinite(label):
        return label
    if label is None or isinstance(label, str | int):
        return label
    kind, *parts = _parts(label)
    return {kind: encoded(parts)}


def decoded(plain: Any) -> Any:
    if isinstance(plain, list):
        return tuple(map(decoded, plain))
    if not isinstance(plain, dict):
        return plain
    ((kind, parts),) = plain.items()
    return _READERS[kind](*decoded(parts))


def _parts(label: Any) -> tuple[Any, ...]:
    if is_instance(label, "pandas", "Interval"):
        return "interval", label.left, label.right, label.closed
    if is_instance(label, "pandas", "Period"):
        return "period", label.ordinal, label.freqstr
    if isinstance(label, datetime.datetime):
        return "timestamp" if getattr(label, "nanosecond", 0) else "datetime", label.isoformat()
    if isinstance(label, datetime.date | datetime.time):
        return "date" if isinstance(label, datetime.date) else "time", label.isoformat()
    if isinstance(label, datetime.timedelta) and not getattr(label, "nanoseconds", 0):
        return "timedelta", label.days, label.seconds, label.microseconds
    if isinstance(label, datetime.timedelta):
        return "nanoseconds", label.value  # type: ignore[attr-defined]
    if isinstance(label, np.timedelta64):
        return "timedelta64", label.astype(np.int64), np.datetime_data(label.dtype)[0]
    if is_instance(label, "cftime", "datetime"):
        fields = *label.timetuple()[:6], label.microsecond
        return "cftime", label.calendar, label.has_year_zero, *fields
    if isinstance(label, bytes):
        return "bytes", label.hex()
    if isinstance(label, float | decimal.Decimal | uuid.UUID | np.datetime64):
        return type(label).__name__.lower(), str(label)
    raise TypeError(
        f"the label {label!r} is a {type(label).__name__}, which a model file cannot hold; fit on "
        "labels that are text, numbers or dates"
    )
