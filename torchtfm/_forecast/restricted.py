"""A prediction within the user's bounds, and without the series that do not exist."""

import dataclasses
import functools
import math
import numbers
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._forecast.prediction import Prediction, expected_change

Bounds: TypeAlias = tuple[float | None, float | None] | None


@dataclasses.dataclass(eq=False, repr=False)
class RestrictedPrediction(Prediction):
    """`clamp(X, low, high)`, as for a capacity that cuts demand off."""

    _free: Prediction
    _low: float
    _high: float
    _is_absent: Tensor | None

    @property
    def _batch_dims(self) -> int:
        return self._free._batch_dims

    @property
    def _weights(self) -> dict[str, float]:
        return self._free._weights

    def _mean(self) -> Tensor:
        return self._restricted(self._free._mean() + self._shift)

    def _quantiles(self, levels: Tensor) -> Tensor:
        return self._restricted(self._free._quantiles(levels))

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        return self._restricted(self._free._paths(n, rng))

    @functools.cached_property
    def _shift(self) -> Tensor | float:
        """`E[clamp(X) - X]`, so that the mean is that of the paths."""
        if math.isinf(self._low) and math.isinf(self._high):
            return 0.0
        return expected_change(self._free, lambda values, _: values.clamp(self._low, self._high))

    def _restricted(self, values: Tensor) -> Tensor:
        values = values.clamp(self._low, self._high)
        return values if self._is_absent is None else values.masked_fill(self._is_absent, torch.nan)


def check_bounds(bounds: object) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair, such as (0, 100) or (0, None), but is {bounds!r}")
    for end in bounds:
        if isinstance(end, bool) or not isinstance(end, numbers.Real | None):
            raise TypeError(f"each of bounds must be a number or None, but one is {end!r}")
    low, high = (
        sign * math.inf if b is None else float(b) for b, sign in zip(bounds, (-1, 1), strict=True)
    )
    if not low < high:
        raise ValueError(f"bounds must be (low, high), with low below high, but is {bounds!r}")
    return low, high
