"""Labels off and on a `Panel`."""

import dataclasses
from typing import Any, Self

from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._labels.labelled import Labelled, Layers
from torchtfm._readers.panel import Panel, panel_values


class LabelledPanel(Labelled):
    @classmethod
    def of(cls, panel: Panel, name: str) -> Self:
        axes = Axes(tuple(panel.modes), tuple(map(tuple, panel.labels)))
        return cls(panel, name, panel_values(panel), tuple(panel.times), axes)

    def dress(
        self,
        values: Tensor,
        times: Any = None,
        axes: Axes | None = None,
        layers: Layers | None = None,
    ) -> Any:
        if layers:
            return tuple(self.dress(layer, times, axes) for layer in values)
        modes, labels = axes or self.axes
        is_same = times is None and axes is None
        return Panel(
            values=values,
            times=tuple(self.times if times is None else times),
            labels=labels,
            modes=modes,
            title=self.source.title,
            covariates=self.source.covariates if is_same else None,
            time_name=self.source.time_name,
            value_name=None if axes else self.source.value_name,
        )

    @property
    def names(self) -> tuple[Any, Any]:
        return self.source.time_name, self.source.value_name

    def named(self, result: Any) -> Any:
        return dataclasses.replace(result, value_name=self.source.value_name)

    def _sorted(self, order: NDArray[Any]) -> Self:
        """Numbers may have come from ordered categories, such as the months 10, 11, 12 and 1."""
        is_dated = not isinstance(self.moments, ValueError) and self.moments.are_dates
        is_yearly = all(isinstance(time, int) and time > 1000 for time in self.times)
        return super()._sorted(order) if is_dated or is_yearly else self
