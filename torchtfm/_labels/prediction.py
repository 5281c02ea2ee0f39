"""A `Prediction` that answers in the kind of its data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike
from torchtfm._forecast.prediction import Prediction
from torchtfm._labels.kinds import taken_apart
from torchtfm._labels.labelled import Layers


class LabelledPrediction(Prediction):
    """Users pickle it, so it holds only public objects, and never moves."""

    def __init__(self, bare: Prediction, template: Any) -> None:
        self._bare, self._template = bare, template

    @property
    def mean(self) -> Any:
        return self._dressed(self._bare.mean)

    def quantile(self, q: float | Sequence[float] | ArrayLike) -> Any:
        values, levels = self._bare.quantile(q), q.tolist() if isinstance(q, Tensor) else q
        layers = Layers("quantile", np.asarray(levels).tolist()) if np.ndim(levels) else None
        return self._dressed(values, layers)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        low, high = map(self._dressed, self._bare.interval(level))
        return low, high

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Any:
        return self._dressed(self._bare.sample(n, generator=generator), Layers("draw", range(n)))

    def __repr__(self) -> str:
        return repr(self._bare)

    def _dressed(self, values: Tensor, layers: Layers | None = None) -> Any:
        return taken_apart(self._template, "the forecast").dress(values, layers=layers)
