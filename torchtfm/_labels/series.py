"""Labels off and on a pandas Series: one series, or a long table with its labels in the index."""

import dataclasses
from typing import Any, Self

from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.extras import require
from torchtfm._base.naming import default_modes
from torchtfm._labels.frames import LabelledFrame
from torchtfm._labels.labelled import Layers, time_among
from torchtfm._readers.frames import from_frame

_VALUES = object()  # A name that no level can have.


@dataclasses.dataclass(frozen=True, eq=False)
class LabelledSeries(LabelledFrame):
    """Its `source` is the wide frame of the user's `series`."""

    series: Any = None

    @classmethod
    def of(cls, series: Any, name: str) -> Self:
        return dataclasses.replace(super().of(wide_frame(series), name), series=series)

    def dress(
        self,
        values: Tensor,
        times: Any = None,
        axes: Axes | None = None,
        layers: Layers | None = None,
    ) -> Any:
        frame, index = super().dress(values, times, axes, layers), self.series.index
        name = None if axes else self.series.name
        if index.nlevels == 1:
            return frame if axes or frame.shape[1] > 1 else frame.iloc[:, 0].rename(name)
        long = frame.stack(list(range(frame.columns.nlevels)), future_stack=True).rename(name)
        outer = long.index.names[: bool(layers)]
        if None in index.names or set(long.index.names) != {*outer, *index.names}:
            return long
        leading = [*outer, *index.names[: index.names.index(self.times.name)]]
        long = long.reorder_levels([*outer, *index.names])
        return (
            long.sort_index(level=leading, sort_remaining=False, kind="stable") if leading else long
        )

    @property
    def names(self) -> tuple[Any, Any]:
        return self.times.name, self.series.name

    def named(self, result: Any) -> Any:
        return result.rename(self.series.name) if result.ndim == 1 else result


def wide_frame(series: Any) -> Any:
    index = series.index
    if index.nlevels == 1:
        return series.to_frame()
    time = time_among(index.names, index.levels)
    unnamed = list(default_modes(index.nlevels - 1))
    unnamed.insert(time, "time")
    names = [spare if own is None else own for own, spare in zip(index.names, unnamed, strict=True)]
    table = require("pandas", "a frame").DataFrame({_VALUES: series.array}, index.set_names(names))
    modes = names[:time] + names[time + 1 :]
    wide = from_frame(table, time=[names[time]], modes=modes, value=_VALUES).to_frame()
    # A pair of labels with no row is no series.
    has_rows = wide.columns.isin(index.droplevel(time).unique())
    return wide.loc[:, has_rows].rename_axis(index=index.names[time])
