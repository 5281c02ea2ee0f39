"""The covariates of a long frame, each as a `Panel` of the modes that it varies along."""

import decimal
import numbers
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from torchtfm._readers.columns import Columns, described
from torchtfm._readers.mode_labels import check_spellings
from torchtfm._readers.panel import Panel

# As a file's reader leaves a number that it could not read: "1,50", "1 200", "$3.20" or "15%".
_SPELT_NUMBER = re.compile(r"\s*[-+\u2212(]?[$\u20ac\u00a3]?\s?\d[\d.,'\s]*[%$\u20ac\u00a3)]?\s*")


def covariate_panel(
    table: Columns,
    name: Hashable,
    cells: NDArray[Any],
    times: Sequence[Any],
    modes: dict[Any, tuple[Any, ...]],
) -> Panel:
    """`cells` is each row's place in the grid of the times and the modes' labels."""
    column, categories = _read(table, name)
    grid = np.full((len(times), *map(len, modes.values())), np.nan)
    grid.reshape(-1)[cells] = column
    kept = dict(modes)
    for axis, mode in reversed(list(enumerate(modes, 1))):
        low, high = np.fmin.reduce(grid, axis), np.fmax.reduce(grid, axis)
        if np.array_equal(low, high, equal_nan=True):
            grid = low
            del kept[mode]
    return Panel(
        values=torch.from_numpy(grid),
        times=tuple(times),
        labels=tuple(kept.values()),
        modes=tuple(kept),
        title=str(name),
        categories=categories,
    )


def end_of_values(values: NDArray[Any]) -> int:
    has_value = np.flatnonzero(~np.isnan(values).reshape(len(values), -1).all(1))
    if not len(has_value):
        raise ValueError("the frame has covariates, but no value in any row")
    return int(has_value[-1]) + 1


def _read(table: Columns, name: Hashable) -> tuple[NDArray[Any], tuple[Any, ...] | None]:
    cells, is_categorical = table.cells(name)
    if cells is None:
        return table.numbers(name), None
    distinct = [cell for cell in dict.fromkeys(cells) if cell is not None]
    is_number = [isinstance(cell, numbers.Real | np.bool_ | decimal.Decimal) for cell in distinct]
    if all(is_number) and not is_categorical:
        return np.array([np.nan if cell is None else cell for cell in cells], np.float64), None
    spelt = [cell for cell in distinct if _SPELT_NUMBER.fullmatch(str(cell))]
    # A few codes, as "0", "a" and "b", are categories. Amounts among marks for gaps are not.
    if not is_categorical and 2 * len(spelt) > len(distinct):
        odd = next((cell for cell in distinct if cell not in set(spelt)), distinct[0])
        raise TypeError(
            f"column {name!r} holds numbers as text, with cells such as {odd!r}; convert it, or "
            "tell the file's reader of decimal commas, thousands separators and marks for gaps; if "
            "they are categories, make the column categorical"
        )
    categories = tuple(sorted(distinct, key=str))
    check_spellings(list(categories), np.full((len(categories), 1), np.nan), described(name))
    codes = {category: place for place, category in enumerate(categories)}
    return np.array([codes.get(cell, np.nan) for cell in cells], np.float64), categories
