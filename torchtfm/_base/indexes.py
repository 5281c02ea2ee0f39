"""Times and labels as pandas indexes, which xarray uses too."""

import datetime
from collections.abc import Sequence
from typing import Any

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
