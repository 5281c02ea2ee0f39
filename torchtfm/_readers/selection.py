"""The rows of a `Panel`'s axes that an index or a label picks."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtfm._base.axes import Axes, is_place, row_of
from torchtfm._base.naming import mode_title
from torchtfm._calendar.spans import rows_between

_BY_LABEL = "integers in brackets are positions, and those in sel are labels"


class Picked(NamedTuple):
    rows: list[int]
    is_single: bool = False  # Named alone, and not in a list or a slice.


def pick(key: Any, axes: Axes, axis: int, by_position: bool) -> Picked:
    """`axes` has time first. With `by_position`, integers are places and not labels."""
    labels, key = axes.labels[axis], _plain(key)
    where = f"mode {mode_title(axes.modes[axis])}" if axis else "time"

    row_at = functools.cache(lambda: {label: row for row, label in enumerate(labels)})

    def rows_of(entry: Any) -> Sequence[int]:
        if by_position and is_place(entry):
            if not -len(labels) <= entry < len(labels):
                raise IndexError(f"{where} has {len(labels)} rows, so none at {entry}; {_BY_LABEL}")
            return [entry % len(labels)]
        if axis == 0 and entry in row_at():
            return [row_at()[entry]]
        if axis == 0:
            return rows_between(labels, entry, entry) or _refuse(entry, labels, where)
        return [row_of(entry, axes, axis, "the selection", or_place=False)]

    if isinstance(key, slice):
        picked = Picked(list(_sliced(key, axes, axis, by_position)))
    elif _is_mask(key):
        if len(key) != len(labels):
            raise IndexError(f"{where} has {len(labels)} rows, but its mask has {len(key)}")
        picked = Picked(np.flatnonzero(key).tolist())
    elif isinstance(key, list | range) or (isinstance(key, tuple) and key not in labels):
        picked = Picked([row for entry in key for row in rows_of(entry)])
    else:
        picked = Picked(list(rows_of(key)), is_single=True)
    if not picked.rows:
        _refuse(key, labels, where, f"; {_BY_LABEL}" * by_position)
    if len(set(picked.rows)) < len(picked.rows):
        raise ValueError(f"the selection names a row of {where} twice")
    return picked


def _sliced(key: slice, axes: Axes, axis: int, by_position: bool) -> Sequence[int]:
    """A slice of labels holds both its ends, as in pandas."""
    labels, ends = axes.labels[axis], (key.start, key.stop)
    if all(end is None or (by_position and is_place(end)) for end in ends):
        return range(len(labels))[key]
    if by_position and any(map(is_place, ends)):
        raise TypeError(f"{key} mixes a position and a label; {_BY_LABEL}")
    if axis == 0:
        return rows_between(labels, *ends)[:: key.step]
    first, last = (
        spare if end is None else row_of(end, axes, axis, "the selection", or_place=False)
        for end, spare in zip(ends, (0, len(labels) - 1), strict=True)
    )
    return range(first, last + 1)[:: key.step]


def _refuse(key: Any, labels: Sequence[Any], where: str, hint: str = "") -> Any:
    raise ValueError(
        f"{key!r} selects nothing of {where}, which runs from {labels[0]!r} to {labels[-1]!r}{hint}"
    )


def _plain(key: Any) -> Any:
    """An array, a tensor or a pandas index as a list."""
    if not getattr(key, "ndim", 0):
        return key
    return list(key) if getattr(key.dtype, "kind", "") in ("M", "m") else key.tolist()


def _is_mask(key: Any) -> bool:
    return isinstance(key, list) and bool(key) and all(isinstance(k, bool | np.bool_) for k in key)
