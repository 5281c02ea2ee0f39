"""From a long data frame to a tensor."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchtfm._base.checks import check_int
from torchtfm._data.panel import Panel
from torchtfm._data.time_keys import time_order


def from_frame(
    frame: Any, *, time: str, modes: str | Sequence[str], value: str, max_cells: int = 1 << 27
) -> Panel:
    """A tensor from a long pandas or polars frame, which has one row for each value.

    Times are put in time order. A mode's labels keep the order of an ordered categorical, and are
    otherwise sorted, with "9" before "10". Cells with no row are NaN; a time with no row at all
    is not inserted. Needs the extra `frames`.

    Args:
        time: The column of times: numbers, dates, or text with the year first.
        modes: One column for each mode.
        value: The column of numbers.
        max_cells: A larger grid is refused before it is made. The default is 1 GiB.
    """
    max_cells = check_int(max_cells, "max_cells", 1)
    modes = (modes,) if isinstance(modes, str) else tuple(modes)
    table = _columns(frame, time, modes, value)
    keys = [table[name] for name in (time, *modes)]

    shape = tuple(column.n_unique() for column in keys)
    if math.prod(shape) > max_cells:
        raise ValueError(
            f"the grid of {(time, *modes)} has shape {shape}, which is over the limit of "
            f"{max_cells} cells; drop a mode, or raise max_cells"
        )
    axes = [_axis(column, is_time=column is keys[0]) for column in keys]
    cells = np.ravel_multi_index([codes for _, codes in axes], shape)
    _check_unique(cells, keys)
    values = np.full(math.prod(shape), np.nan)
    values[cells] = _numbers(table[value])
    return Panel(
        values=torch.from_numpy(values.reshape(shape)),
        times=axes[0][0],
        labels=tuple(labels for labels, _ in axes[1:]),
        modes=modes,
    )


def _narwhals() -> Any:
    try:
        import narwhals.stable.v2 as narwhals
    except ImportError as error:
        raise ImportError("from_frame needs narwhals: pip install narwhals") from error
    return narwhals


def _columns(frame: Any, time: str, modes: tuple[str, ...], value: str) -> Any:
    table = _narwhals().from_native(frame, eager_only=True, pass_through=True)
    if not isinstance(table, _narwhals().DataFrame):
        raise TypeError(
            f"frame must be a pandas or polars DataFrame, but is a {type(frame).__name__}"
        )
    names = [time, *modes, value]
    if not modes or len(set(names)) < len(names):
        raise ValueError(f"time, modes and value must name different columns, but are {names}")
    for name in names:
        if name not in table.columns:
            raise ValueError(f"frame has no column {name!r}; it has {table.columns}")
    if not len(table):
        raise ValueError("frame has no rows")
    for name in names[:-1]:
        column = table[name]
        absent = column.is_null() | column.is_nan() if column.dtype.is_float() else column.is_null()
        if absent.any():
            raise ValueError(f"column {name!r} has no label in row {absent.arg_true()[0]}")
    return table


def _axis(column: Any, is_time: bool) -> tuple[tuple[Any, ...], NDArray[Any]]:
    """A column's distinct labels in order, and each row's position among them."""
    entries = column.to_list()
    labels = list(dict.fromkeys(entries))
    if column.dtype == _narwhals().Enum:  # As pandas' ordered categoricals are, too.
        place = {label: n for n, label in enumerate(column.dtype.categories)}
        labels.sort(key=place.__getitem__)
    elif is_time:
        labels = [labels[n] for n in time_order(labels, column.name)]
    else:
        try:
            labels.sort(key=_natural if all(isinstance(one, str) for one in labels) else None)
        except TypeError as error:
            raise ValueError(f"column {column.name!r} mixes kinds of label: {error}") from None
    _check_spelling(labels, column.name)
    position = {label: n for n, label in enumerate(labels)}
    return tuple(labels), np.fromiter(map(position.__getitem__, entries), np.int64, len(entries))


def _check_spelling(labels: list[Any], column: str) -> None:
    """A stray space would split one series in two, each with gaps."""
    seen: dict[str, str] = {}
    for label in labels:
        if isinstance(label, str) and seen.setdefault(label.strip(), label) != label:
            raise ValueError(
                f"column {column!r} has {seen[label.strip()]!r} and {label!r}, which differ only "
                "in spaces; strip them"
            )


def _natural(label: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,100})", label)
    return [int(part) if n % 2 else part for n, part in enumerate(parts)], label


def _check_unique(cells: NDArray[Any], keys: list[Any]) -> None:
    order = np.argsort(cells, kind="stable")
    repeats = np.flatnonzero(np.diff(cells[order]) == 0)
    if len(repeats):
        first, second = map(int, order[repeats[0] : repeats[0] + 2])
        key = ", ".join(f"{c.name}={c[first : first + 1].to_list()[0]!r}" for c in keys)
        raise ValueError(
            f"rows {first} and {second} are duplicates, both for {key}; keep one, or add the "
            "column that tells them apart to modes"
        )


def _numbers(column: Any) -> NDArray[Any]:
    narwhals = _narwhals()
    if not (column.dtype.is_numeric() or column.dtype == narwhals.Boolean):
        raise TypeError(
            f"column {column.name!r} must hold numbers, but has dtype {column.dtype}; convert it"
        )
    numbers: NDArray[Any] = column.cast(narwhals.Float64).to_numpy()
    return numbers
