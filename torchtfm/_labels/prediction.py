"""A `Prediction` that answers in the kind of its data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchtfm._forecast.prediction import Prediction
from torchtfm._labels.kinds import taken_apart
from torchtfm._labels.labelled import Layers


@dataclasses.dataclass(eq=False, repr=False)
class LabelledPrediction(Prediction[Any, Any]):
    _bare: Prediction
    _template: Any  # The labelled mean.

    def _mean(self) -> Tensor:
        return self._bare._mean()

    def _quantiles(self, levels: Tensor) -> Tensor:
        return self._bare._quantiles(levels)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._bare._paths(n, rng)

    def _dressed(self, values: Tensor, axis: str = "", labels: Sequence[Any] = ()) -> Any:
        layers = Layers(axis, labels) if axis else None
        return taken_apart(self._template, "the forecast").dress(values, layers=layers)
