"""Labels off and on a wide pandas frame."""

import functools
import math
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import check_not_empty
from torchtfm._base.extras import require
from torchtfm._base.indexes import grid_index, label_index
from torchtfm._base.naming import default_modes
from torchtfm._labels.labelled import Labelled, Layers, time_first

_MOST_CELLS = 1 << 27  # Of a grid that the columns mostly leave empty.
_LONG = (
    "a wide frame has one time in its index and numbers in its columns; read others with from_frame"
)


class LabelledFrame(Labelled):
    @classmethod
    def of(cls, frame: Any, name: str) -> Self:
        check_not_empty(frame.shape, name)
        if frame.index.nlevels > 1:
            raise ValueError(f"the index of {name} has {frame.index.nlevels} levels; {_LONG}")
        numbers = _numbers(frame, name)
        axes, cells = _grid(frame.columns, len(frame), name)
        dims = tuple(map(len, axes.labels))
        has_absent = len(cells) < math.prod(dims)
        if has_absent:
            grid = np.full((len(frame), math.prod(dims)), np.nan, numbers.dtype)
            grid[:, cells] = numbers
            numbers = grid
        elif (np.diff(cells) < 0).any():
            numbers = numbers[:, cells.argsort()]
        values = time_first(numbers, 0, name).view(len(frame), *dims)
        return cls(frame, name, values, frame.index, axes, has_absent)

    def dress(
        self,
        values: Tensor,
        times: Any = None,
        axes: Axes | None = None,
        layers: Layers | None = None,
    ) -> Any:
        pandas = require("pandas", "a frame")
        index = self.times if times is None else index_like(times, self.times)
        if layers:
            index = pandas.MultiIndex.from_product([label_index(layers.labels, layers.name), index])
        numbers = values.numpy(force=True).reshape(len(index), -1)
        if axes is None and not self.is_rearranged:
            columns, cells = self.source.columns, self._layout[1]
            is_in_order = not self.has_absent_series and (np.diff(cells) > 0).all()
            numbers = numbers if is_in_order else numbers[:, cells]
        else:
            columns = self._columns(axes or self.axes)
        return pandas.DataFrame(numbers, index, columns, copy=False)

    @functools.cached_property
    def _layout(self) -> tuple[Axes, NDArray[Any]]:
        return _grid(self.source.columns, 0, self.name)

    def _columns(self, axes: Axes) -> Any:
        unnamed = default_modes(len(axes.modes))
        columns = grid_index([None if m in unnamed else m for m in axes.modes], axes.labels)
        own = self.source.columns  # Which may be categories, or of another special type.
        return own if own.names == columns.names and own.equals(columns) else columns


def index_like(times: Any, like: Any) -> Any:
    pandas = require("pandas", "a frame")
    if isinstance(times, list) and like.dtype == object:
        return pandas.Index(times, object, name=like.name)
    index = label_index(times, like.name) if isinstance(times, list) else times
    if isinstance(like.dtype, pandas.ArrowDtype):
        is_counted_on = isinstance(index[0], str) and not isinstance(like[0], str)
        return index if is_counted_on else pandas.Index(list(times), like.dtype, name=like.name)
    if index.dtype.kind == like.dtype.kind == "M":
        if index.tz is None and like.tz is not None:
            index = index.tz_localize("UTC").tz_convert(like.tz)
        return index.as_unit(like.unit)
    return index


def _numbers(frame: Any, name: str) -> NDArray[Any]:
    numbers: NDArray[Any] = frame.to_numpy()
    if numbers.dtype.kind not in "biuf" or frame.dtypes.iloc[0].kind == "O":
        for column, dtype in frame.dtypes.items():
            if dtype.kind not in "biuf":
                raise TypeError(f"column {column!r} of {name} has dtype {dtype}; {_LONG}")
        numbers = frame.to_numpy(np.float64, na_value=np.nan)
    return numbers if numbers.dtype.kind == "f" else numbers.astype(np.float64)


def _grid(columns: Any, n_times: int, name: str) -> tuple[Axes, NDArray[Any]]:
    """Labels are in the order of their first columns. Also gives each column's cell."""
    pandas, codes, labels = require("pandas", "a frame"), [], []
    is_nested = isinstance(columns, pandas.MultiIndex)
    levels = zip(columns.codes, columns.levels, strict=True) if is_nested else [columns.factorize()]
    for level_codes, level in levels:
        places, used = pandas.factorize(level_codes)
        if used.min() < 0:
            raise ValueError(f"column {level_codes.argmin()} of {name} lacks a label")
        codes.append(places)
        labels.append(tuple(level[used].tolist()))
    dims = tuple(map(len, labels))
    if math.prod(dims) > 2 * len(columns) and n_times * math.prod(dims) > _MOST_CELLS:
        raise ValueError(
            f"the {len(columns)} columns of {name} span a grid of {dims}, which is over the limit "
            f"of {_MOST_CELLS} cells; drop a level that only describes another"
        )
    cells = np.ravel_multi_index(codes, dims)
    if (np.diff(cells) <= 0).any() and columns.has_duplicates:
        repeated = columns[columns.duplicated()].tolist()[0]
        raise ValueError(f"{name} has two columns named {repeated!r}")
    names = zip(columns.names, default_modes(len(dims)), strict=True)
    modes = tuple(default if given is None else given for given, default in names)
    return Axes(modes, tuple(labels)), cells
