"""What the readers return."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import as_tensor, check_flag
from torchtfm._base.extras import require
from torchtfm._base.indexes import grid_index, label_index, time_index
from torchtfm._readers.selection import pick


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Panel:
    """A tensor time series with its labels. It goes wherever `x` does.

    Brackets slice it like its values, time first, as in `panel[:-12]` or `panel[:, ["a", "b"]]`.
    Integers there are positions, and anything else is a label, as in `sel`.

    Attributes:
        values: (T, d_1, ..., d_K), with NaN where a value is missing. The readers give float64 on
            the CPU.
        times: The T time points in order, as the source gives them.
        labels: For each mode, the labels of its d_k rows.
        modes: The name of each mode.
        title: The table's title, if it has one.
        covariates: By name, a `Panel` of each covariate that it carries, with the modes that it
            varies along and its own times. Forecasts use them.
        categories: For a covariate of categories, those that its values count from 0.
        time_name: The column that the times came from, for `Prediction.to_frame`.
        value_name: Likewise for the values.

    Example:
        >>> names = {"times": (2023, 2024), "labels": (("a", "b", "c"),), "modes": ("shop",)}
        >>> tfm.Panel(values=torch.ones(2, 3), **names)
        Panel(shape=(2, 3), modes=('shop',), times=2023 to 2024)
    """

    values: Tensor
    times: tuple[Any, ...]
    labels: tuple[tuple[Any, ...], ...]
    modes: tuple[str, ...]
    title: str = ""
    covariates: dict[Any, Panel] | None = None
    categories: tuple[Any, ...] | None = None
    time_name: Any = None
    value_name: Any = None

    def __getitem__(self, key: Any) -> Panel:
        keys = key if isinstance(key, tuple) else (key,)
        if dots := [place for place, one in enumerate(keys) if one is Ellipsis]:
            rest = [slice(None)] * (len(self.modes) + 2 - len(keys))
            keys = (*keys[: dots[0]], *rest, *keys[dots[0] + 1 :])
        if len(keys) > 1 + len(self.modes):
            raise IndexError(f"the panel has time and {len(self.modes)} modes, but got {key!r}")
        return self._picked(dict(enumerate(keys)), by_position=True)

    __iter__ = None  # Else `__getitem__` would make it pass for a sequence of panels.

    def sel(self, labels: Mapping[Any, Any] | None = None, /, **by_mode: Any) -> Panel:
        """The part at some times and labels.

        Each selection is a label, a list of labels, a mask, or a slice that holds both its ends. A
        single label drops its mode, unless no other is left. A time such as `"2024"` or `"2024-Q1"`
        stands for its whole period. Covariates keep all their times, so that the panel up to some
        date can still be forecast.

        Args:
            labels: The selections by mode, for names that cannot be keyword arguments.
            by_mode: The selections by the names of the modes, or `time`.

        Returns:
            A `Panel`. A stretch of times shares the memory of this one.

        Example:
            >>> names = {"times": (2023, 2024, 2025), "labels": (("a", "b"),), "modes": ("shop",)}
            >>> tfm.Panel(values=torch.ones(3, 2), **names).sel(time=slice(2024, None), shop=["b"])
            Panel(shape=(2, 1), modes=('shop',), times=2024 to 2025)
        """
        axis_of = {"time": 0, self.time_name: 0} | {m: k for k, m in enumerate(self.modes, 1)}
        given = {**(labels or {}), **by_mode}
        if unknown := [name for name in given if name not in axis_of]:
            raise ValueError(f"sel takes 'time' or one of {self.modes}, but got {unknown[0]!r}")
        return self._picked({axis_of[name]: key for name, key in given.items()}, by_position=False)

    def to_frame(self, *, long: bool = False) -> Any:
        """The panel with the times in an index, and one level of columns for each mode.

        Args:
            long: Give a row to each cell instead, with the columns "time", the modes and "value".

        Returns:
            A pandas frame, with its own copy of the values.

        Example:
            >>> names = {"times": (2023, 2024), "labels": (("a", "b"),), "modes": ("shop",)}
            >>> list(tfm.Panel(values=torch.ones(2, 2), **names).to_frame(long=True))
            ['time', 'shop', 'value']
        """
        pandas = require("pandas", "to_frame")
        times, cells = time_index(self.times), self._array()
        if not check_flag(long, "long"):
            columns = grid_index(self.modes, self.labels)
            return pandas.DataFrame(cells.reshape(len(cells), -1), times, columns, copy=False)
        self._check_free("time", "value")
        rows = grid_index(("time", *self.modes), (times, *self.labels))
        return pandas.Series(cells.ravel(), rows, name="value").reset_index()

    def to_xarray(self) -> Any:
        """The panel with the dimensions "time" and the modes.

        Returns:
            A `DataArray`, with its own copy of the values.

        Example:
            >>> names = {"times": (2023, 2024), "labels": (("a", "b"),), "modes": ("shop",)}
            >>> tfm.Panel(values=torch.ones(2, 2), **names).to_xarray().dims
            ('time', 'shop')
        """
        xarray = require("xarray", "to_xarray")
        self._check_free("time")
        indexes = dict(zip(self.modes, map(label_index, self.labels), strict=True))
        coordinates = {"time": time_index(self.times), **indexes}
        return xarray.DataArray(self._array(), coordinates, list(coordinates), self.title or None)

    def __repr__(self) -> str:
        title = f", title={self.title!r}" if self.title else ""
        title += f", covariates={tuple(self.covariates)}" if self.covariates else ""
        return (
            f"Panel(shape={tuple(self.values.shape)}, modes={self.modes}, "
            f"times={self.times[0]!r} to {self.times[-1]!r}{title})"
        )

    def _picked(self, keys: dict[int, Any], by_position: bool) -> Panel:
        axes = Axes(("time", *self.modes), tuple(map(tuple, (self.times, *self.labels))))
        picks = {axis: pick(key, axes, axis, by_position) for axis, key in keys.items()}
        singles = [axes.modes[k] for k, one in sorted(picks.items()) if k and one.is_single]
        rows = {axis: one.rows for axis, one in picks.items()}
        return self._at(rows, singles[: len(self.modes) - 1])

    def _at(self, rows: dict[int, list[int]], dropped: list[Any]) -> Panel:
        values, labels = panel_values(self), [self.times, *self.labels]
        for axis, own in rows.items():
            is_stretch = own == list(range(own[0], own[-1] + 1))
            values = values[
                (*[slice(None)] * axis, slice(own[0], own[-1] + 1) if is_stretch else own)
            ]
            labels[axis] = tuple(labels[axis][row] for row in own)
        chosen = {self.modes[axis - 1]: labels[axis] for axis in rows if axis}
        kept = {m: row for m, row in zip(self.modes, labels[1:], strict=True) if m not in dropped}
        carried = {
            name: one._among(chosen, dropped) for name, one in (self.covariates or {}).items()
        }
        return dataclasses.replace(
            self,
            values=values.reshape(len(values), *map(len, kept.values())),
            times=labels[0],
            labels=tuple(kept.values()),
            modes=tuple(kept),
            covariates=carried or None,
        )

    def _among(self, chosen: dict[Any, tuple[Any, ...]], dropped: list[Any]) -> Panel:
        """A covariate, at these labels of whichever modes it has."""
        rows = {}
        for axis, (mode, own) in enumerate(zip(self.modes, self.labels, strict=True), 1):
            if mode in chosen:
                row_of = {label: row for row, label in enumerate(own)}
                rows[axis] = [row_of[label] for label in chosen[mode]]
        return self._at(rows, dropped)

    def _array(self) -> Any:
        return panel_values(self).numpy(force=True).copy()

    def _check_free(self, *names: str) -> None:
        if taken := [name for name in names if name in self.modes]:
            raise ValueError(f"a mode is named {taken[0]!r}, which the result needs; rename it")


def panel_values(panel: Panel) -> Tensor:
    """The values, once they are known to suit the labels."""
    values = as_tensor(panel.values, "a Panel's values")
    sizes = (len(panel.times), *map(len, panel.labels))
    if values.shape != sizes or len(panel.modes) != len(panel.labels):
        raise ValueError(
            f"a Panel's values have shape {tuple(values.shape)}, but its times and labels have "
            f"the sizes {sizes}, and it names {len(panel.modes)} modes"
        )
    return values
