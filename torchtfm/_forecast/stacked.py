"""The prediction of a batch of windows, which were forecast in several groups."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.prediction import Prediction


@dataclasses.dataclass(eq=False, repr=False)
class StackedPrediction(Prediction):
    _groups: tuple[Prediction, ...]  # Each is of a flat batch.
    _places: tuple[int, ...]  # Of each window, among all the groups' own.
    _batch_shape: tuple[int, ...]

    @property
    def _batch_dims(self) -> int:
        return len(self._batch_shape)

    def _mean(self) -> Tensor:
        return self._joined((group._mean() for group in self._groups), 0)

    def _quantiles(self, levels: Tensor) -> Tensor:
        return self._joined((group._quantiles(levels) for group in self._groups), 1)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._joined((group._paths(n, rng) for group in self._groups), 1)

    def _joined(self, parts: Iterable[Tensor], axis: int) -> Tensor:
        whole = torch.cat(list(parts), axis)
        ordered = whole.index_select(axis, sent(self._places, whole))
        return torch.unflatten(ordered, axis, self._batch_shape)
