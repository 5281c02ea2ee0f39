"""What the readers return."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor

from torchtfm._base.checks import as_tensor, check_flag
from torchtfm._base.extras import require
from torchtfm._base.indexes import grid_index, label_index, time_index


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Panel:
    """A tensor time series with its labels. It goes wherever `x` does.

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
