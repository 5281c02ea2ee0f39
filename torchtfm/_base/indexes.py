"""Times and labels as pandas indexes, which xarray uses too."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.extras import require


def label_index(labels: Sequence[Any], name: Any = None) -> Any:
    return require("pandas", "a frame").Index(list(labels), name=name, tupleize_cols=False)


def time_index(times: Sequence[Any]) -> Any:
    """Dates become time stamps, which pandas can slice and resample."""
    if all(type(time) is datetime.date for time in times):
        times = [datetime.datetime.combine(time, datetime.time()) for time in times]
    return label_index(times, "time")


def grid_index(names: Sequence[Any], labels: Sequence[Sequence[Any]]) -> Any:
    """Every cell, in row-major order."""
    levels = list(map(label_index, labels, names))
    if len(levels) == 1:
        return levels[0]
    return require("pandas", "a frame").MultiIndex.from_product(levels, names=list(names))


def long_frame(
    before: Mapping[str, Sequence[Any]],
    axes: Axes,
    after: Mapping[str, Sequence[Any]],
    columns: Mapping[str, Tensor],
) -> Any:
    """A row for each entry of the columns, whose axes are those before, the modes, and those after.

    A name of ours that a mode has too gets an underscore at its end.
    """

    def free(name: str) -> str:
        return free(f"{name}_") if name in axes.modes else name

    names = [*map(free, before), *axes.modes, *map(free, after)]
    index = grid_index(names, [*before.values(), *axes.labels, *after.values()])
    numbers = {free(name): values.numpy(force=True).flatten() for name, values in columns.items()}
    return require("pandas", "to_frame").DataFrame(numbers, index).reset_index()
