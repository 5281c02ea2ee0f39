"""From a long data frame to a tensor."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from torchtfm._base.checks import check_flag, check_int
from torchtfm._base.warning import DataWarning, warn
from torchtfm._calendar.frequency import find_timeline
from torchtfm._calendar.moments import read_moments
from torchtfm._calendar.order import time_order
from torchtfm._calendar.parts import joined
from torchtfm._readers.columns import Coded, columns_of, described
from torchtfm._readers.covariates import covariate_panel, end_of_values
from torchtfm._readers.mixed import MixedTimes, mixed_cells
from torchtfm._readers.mode_labels import check_spellings, label_order
from torchtfm._readers.panel import Panel

Names: TypeAlias = Hashable | Sequence[Hashable]

_VALUE_MODE = "variable"
_MOST_INSERTED = 5_000_000  # Ten years of minutes.
_MOST_GAP_RATIO, _ALWAYS_INSERTED = 100, 10_000
_UNREMARKED_GAP = 50  # So that a small table may be sparse.


def from_frame(
    frame: Any,
    *,
    time: Names = None,
    modes: Names = (),
    value: Names,
    covariates: Names = (),
    insert_times: bool = False,
    mixed_frequency: bool = False,
    max_cells: int = 1 << 27,
) -> Panel:
    """A `Panel` from a pandas, polars or Arrow table that has one row for each time and label.

    Times are put in time order. A mode's labels keep the order of an ordered categorical, and are
    otherwise sorted, with "9" before "10". Cells with no row are NaN. The levels of a pandas index
    count as columns.

    Args:
        frame: The long table.
        time: A column of numbers, dates or unambiguous text; or several, such as the year and the
            month. By default the index.
        modes: One column for each mode.
        value: The column of numbers. A list of columns makes a last mode, named "variable".
        covariates: Columns of numbers, booleans or categories that are known in advance, which
            the panel carries into forecasts. Times after the last value then hold only those.
        insert_times: Insert the periods that have no row at all, as gaps.
        mixed_frequency: Put months, quarters, half-years and years in one panel, for `state_space`.
            Its times are even and of the finest kind, and each value stands at the last one of
            its period. A series that is dated only by the first days of quarters is quarterly,
            and likewise for the longer periods.
        max_cells: A larger grid is refused before it is made. The default is 1 GiB.

    Returns:
        A `Panel`, in float64.

    Example:
        >>> import pandas as pd
        >>> rows = {"year": [2023, 2023, 2024], "shop": ["a", "b", "a"], "sales": [3, 5, 4]}
        >>> tfm.from_frame(pd.DataFrame(rows), time="year", modes="shop", value="sales").values
        tensor([[3., 5.],
                [4., nan]], dtype=torch.float64)
    """
    max_cells = check_int(max_cells, "max_cells", 1)
    check_flag(insert_times, "insert_times")
    check_flag(mixed_frequency, "mixed_frequency")
    table = columns_of(frame)
    modes, values = _listed(modes, table.names), _listed(value, table.names)
    has_value_mode = values != [value] or not modes
    extras = _listed(() if covariates is None else covariates, table.names)
    index = [name for name in table.index_names if name not in modes + values + extras]
    times = index if time is None else _listed(time, table.names)
    _check_names(times, modes, values, extras)
    if extras and mixed_frequency:
        raise ValueError("no model of mixed frequencies takes covariates; list them in value")
    table.drop_blank_rows(times + modes + values + extras)
    if len(table.rows) == 0:
        raise ValueError("frame has no rows")

    coded = {name: table.coded(name) for name in times + modes}
    dims = [len(coded[name].labels) for name in modes] + [len(values)] * has_value_mode
    if len(times) == 1:  # Before the times are parsed, which is the slow part.
        _check_size((len(coded[times[0]].labels), *dims), times + modes, max_cells)
    clock = {name: coded[name] for name in times}
    when = coded[times[0]] if mixed_frequency and len(times) == 1 else _time_axis(clock)
    if insert_times and not mixed_frequency:
        when = _with_absent_times(when, max_cells // math.prod(dims))
    _check_size((len(when.labels), *dims), times + modes, max_cells)
    axes = {name: _mode_axis(coded[name], described(name)) for name in modes}

    grid = [len(axis.labels) for axis in (when, *axes.values())]
    cells = np.ravel_multi_index([axis.codes for axis in (when, *axes.values())], grid)
    _check_unique(cells, math.prod(grid), coded, table.rows)
    dates, entries = when.labels, ((cells, table.numbers(name)) for name in values)
    if mixed_frequency:
        columns = {name: table.numbers(name) for name in values}
        mixed = MixedTimes.of(when, ", ".join(map(described, times)))
        dates, entries = mixed_cells(mixed, axes, columns)
        _check_size((len(dates), *dims), times + modes, max_cells)
    array = np.full((len(dates), *dims), np.nan)
    for place, (at, numbers) in enumerate(entries):
        array.reshape(-1, len(values))[at, place] = numbers
    for axis, name in enumerate(modes, 1):
        check_spellings(axes[name].labels, np.moveaxis(array, axis, 0), described(name))
    named = {name: tuple(axis.labels) for name, axis in axes.items()}
    carried = {name: covariate_panel(table, name, cells, dates, named) for name in extras}
    labels, end = list(named.values()), end_of_values(array) if extras else len(array)
    if has_value_mode:
        labels.append(tuple(values))
        modes.append(_VALUE_MODE + "_" * (_VALUE_MODE in modes))
    return Panel(
        values=torch.from_numpy(array[:end]),
        times=tuple(dates[:end]),
        labels=tuple(labels),
        modes=tuple(modes),
        covariates=carried or None,
        time_name=times[0] if len(times) == 1 else None,
        value_name=values[0] if len(values) == 1 else None,
    )


def _listed(names: Any, known: list[Any]) -> list[Any]:
    """A tuple is one name if a column has it."""
    is_one = isinstance(names, str | bytes) or (isinstance(names, tuple) and names in known)
    return [names] if is_one or not hasattr(names, "__iter__") else list(names)


def _check_names(times: list[Any], modes: list[Any], values: list[Any], extras: list[Any]) -> None:
    if not times:
        raise ValueError("the frame has no index of times, so time must name one or more columns")
    names = times + modes + values
    if not values or len(set(names)) < len(names):
        raise ValueError(f"time, modes and value must name different columns, but are {names}")
    if len({*names, *extras}) < len(names) + len(extras):
        raise ValueError(f"covariates must name further columns, each once, but are {extras}")


def _check_size(shape: tuple[int, ...], names: list[Any], max_cells: int) -> None:
    if math.prod(shape) > max_cells:
        raise ValueError(
            f"the grid of {tuple(names)} has shape {shape}, which is over the limit of "
            f"{max_cells} cells; drop a mode, or raise max_cells"
        )


def _time_axis(parts: dict[Any, Coded]) -> Coded:
    if len(parts) == 1:
        ((name, coded),) = parts.items()
        return (
            coded
            if coded.is_ordered
            else coded.reordered(time_order(coded.labels, described(name)))
        )
    sizes = [len(part.labels) for part in parts.values()]
    cells = np.ravel_multi_index([part.codes for part in parts.values()], sizes)
    distinct = np.unique(cells)
    columns = [
        [part.labels[code] for code in codes]
        for part, codes in zip(parts.values(), np.unravel_index(distinct, sizes), strict=True)
    ]
    labels, order = joined(list(parts), columns, f"columns {list(parts)}")
    return Coded(labels, np.searchsorted(distinct, cells)).reordered(order)


def _mode_axis(coded: Coded, where: str) -> Coded:
    return coded if coded.is_ordered else coded.reordered(label_order(coded.labels, where))


def _with_absent_times(axis: Coded, most: int) -> Coded:
    if len(axis.labels) < 2:
        return axis
    moments = read_moments(axis.labels, "the frame")
    if (moments.keys[1:] <= moments.keys[:-1]).any():
        raise ValueError("insert_times needs rising times, but their categories have another order")
    timeline = find_timeline(moments)
    ticks = timeline.ticks(moments)
    if (is_astray := ticks != ticks.round()).any():
        raise ValueError(
            f"insert_times needs times of one frequency, but {axis.labels[is_astray.argmax()]!r} "
            f"is no whole number of steps after {axis.labels[0]!r}; round or resample them"
        )
    places = ticks.astype(np.int64)
    if places[-1] >= most:
        raise ValueError(
            f"insert_times would make {places[-1] + 1} times from {axis.labels[0]!r} to "
            f"{axis.labels[-1]!r}, which is over the limit of cells; check them, or raise max_cells"
        )
    _check_longest_gap(places, axis.labels)
    absent = np.setdiff1d(np.arange(places[-1]), places)
    labels = dict(zip(places.tolist(), axis.labels, strict=True))
    labels.update(zip(absent.tolist(), timeline.times(absent, moments), strict=True))
    return Coded([labels[place] for place in range(len(labels))], places[axis.codes])


def _check_longest_gap(places: NDArray[Any], labels: Sequence[Any]) -> None:
    """A mistyped year leaves one gap that is longer than all the rest."""
    gaps = np.diff(places) - 1
    at, total = int(gaps.argmax()), int(gaps.sum())
    where = f"{gaps[at]} of them between {labels[at]!r} and {labels[at + 1]!r}"
    rest = places[-1] + 1 - gaps[at]
    if total > _MOST_INSERTED or gaps[at] > max(_MOST_GAP_RATIO * rest, _ALWAYS_INSERTED):
        raise ValueError(
            f"insert_times would insert {total} times, {where}, which is over the limit of "
            f"{_MOST_INSERTED} in all, or {_MOST_GAP_RATIO} times the rest in one gap; check those"
        )
    if gaps[at] > max(rest, _UNREMARKED_GAP):
        warn(DataWarning, f"insert_times inserts {total} times, {where}; is one of those mistyped?")


def _check_unique(
    cells: NDArray[Any], count: int, keys: dict[Any, Coded], rows: range | NDArray[Any]
) -> None:
    is_taken = np.zeros(count, bool)
    is_taken[cells] = True
    if np.count_nonzero(is_taken) == len(cells):
        return
    order = np.argsort(cells, kind="stable")
    repeat = np.flatnonzero(np.diff(cells[order]) == 0)[0]
    first, second = order[repeat : repeat + 2]
    key = ", ".join(f"{name}={c.labels[c.codes[first]]!r}" for name, c in keys.items())
    raise ValueError(
        f"rows {rows[first]} and {rows[second]} are duplicates, both for {key}; keep one, or add "
        "the column that tells them apart to modes"
    )
