"""Labels off and on an `xarray.DataArray`."""

import dataclasses
from typing import Any, Self

from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import check_series_shape
from torchtfm._base.extras import require
from torchtfm._base.indexes import label_index
from torchtfm._labels.frames import index_like
from torchtfm._labels.labelled import Labelled, Layers, time_among, time_first

_LONE = "variable"  # The mode of length 1 that one series gets.


@dataclasses.dataclass(frozen=True, eq=False)
class LabelledArray(Labelled):
    is_lone: bool = False

    @classmethod
    def of(cls, array: Any, name: str) -> Self:
        if array.ndim == 1:
            wide = array.expand_dims({_LONE: [array.name or 0]}, 1)
            return dataclasses.replace(cls.of(wide, name), is_lone=True)
        check_series_shape(array.shape)
        time = _time_dimension(array)
        if array.get_index(time).nlevels > 1:
            raise ValueError(f"the times of {name} have several levels; make one date of them")
        modes = tuple(dim for dim in array.dims if dim != time)
        axes = Axes(modes, tuple(tuple(array.get_index(mode).tolist()) for mode in modes))
        values = time_first(array.to_numpy(), array.dims.index(time), name)
        return cls(array, name, values, array.get_index(time), axes)

    def dress(
        self,
        values: Tensor,
        times: Any = None,
        axes: Axes | None = None,
        layers: Layers | None = None,
    ) -> Any:
        source, time = self.source, _time_dimension(self.source)
        is_same_shape = axes is None and not self.is_rearranged
        modes, labels = axes or self.axes
        outer = {layers.name: label_index(layers.labels)} if layers else {}
        if taken := {*outer, time} & set(modes):
            raise ValueError(f"a mode is named {taken.pop()!r}, which the result needs; rename it")
        indexes = {time: self.times if times is None else index_like(times, self.times)}
        for mode, row in zip(modes, labels, strict=True):
            is_own = mode in source.dims and tuple(source.get_index(mode).tolist()) == row
            indexes[mode] = source.get_index(mode) if is_own else label_index(row, mode)
        result = require("xarray", "a DataArray").DataArray(
            values.numpy(force=True),
            self._coordinates(indexes, keeps_times=times is None),
            [*outer, *indexes],
            None if axes else source.name,
            None if axes else dict(source.attrs),
        )
        result = result.assign_coords(outer)
        if self.is_lone and axes is None and result.sizes.get(_LONE) == 1:
            return result.isel({_LONE: 0}, drop=True)
        return result.transpose(..., *source.dims) if is_same_shape else result

    @property
    def names(self) -> tuple[Any, Any]:
        return _time_dimension(self.source), self.source.name

    def named(self, result: Any) -> Any:
        return result.rename(self.source.name).assign_attrs(self.source.attrs)

    def _coordinates(self, indexes: dict[Any, Any], keeps_times: bool) -> Any:
        """With the source's other coordinates, such as stations' places, where they still fit."""
        source, time = self.source, _time_dimension(self.source)
        gone = [d for d in source.dims if d not in indexes or (d == time and not keeps_times)]
        kept = source.coords.to_dataset().drop_dims(gone, errors="ignore")
        changed = {
            dim: index
            for dim, index in indexes.items()
            if dim not in source.dims or not index.equals(source.get_index(dim)) or dim in gone
        }
        kept = kept.reindex({dim: index for dim, index in changed.items() if dim in kept.indexes})
        return kept.assign_coords({dim: (dim, index) for dim, index in changed.items()}).coords


def _time_dimension(array: Any) -> Any:
    return array.dims[time_among(array.dims, list(map(array.get_index, array.dims)))]
