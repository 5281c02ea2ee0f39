"""A `Prediction` that answers in the kind of its data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._forecast.layout import Layout
from torchtfm._forecast.prediction import Prediction
from torchtfm._labels.kinds import taken_apart
from torchtfm._labels.labelled import Labelled, Layers

_TOTAL = Axes(("variable",), (("total",),))  # A frame or a `Panel` needs a mode.


@dataclasses.dataclass(eq=False, repr=False)
class LabelledPrediction(Prediction[Any, Any]):
    _bare: Prediction
    _template: Any  # The labelled mean.

    @property
    def _weights(self) -> dict[str, float]:
        return self._bare._weights

    def _mean(self) -> Tensor:
        return self._bare._mean()

    def _quantiles(self, levels: Tensor) -> Tensor:
        return self._bare._quantiles(levels)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._bare._paths(n, rng)

    def _dressed(self, values: Tensor, axis: str = "", labels: Sequence[Any] = ()) -> Any:
        data, layers = self._data(), Layers(axis, labels) if axis else None
        if values.ndim > 1 + bool(axis):
            return data.dress(values, layers=layers)
        total = data.dress(values[..., None], layers=layers)
        return total.isel({_TOTAL.modes[0]: 0}, drop=True) if hasattr(total, "isel") else total

    @property
    def _undressed(self) -> Prediction:
        return self._bare

    def _layout(self, caller: str) -> Layout:
        data, order = self._data(), self._mean().ndim - 1
        time, value = data.names
        names = ("time" if time is None else time, *data.axes.modes[:order])
        return Layout(names, (data.times, *data.axes.labels[:order]), value)

    def _laid_out(self, bare: Prediction, layout: Layout) -> Prediction[Any, Any]:
        data, means = self._data(), bare._mean()
        axes = Axes(layout.names[1:], tuple(map(tuple, layout.labels[1:])))
        if not axes.modes:
            means, axes = means[:, None], _TOTAL
        return LabelledPrediction(bare, data.named(data.dress(means, layout.labels[0], axes)))

    def _data(self) -> Labelled:
        return taken_apart(self._template, "the forecast")
