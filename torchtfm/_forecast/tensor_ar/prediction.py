"""What `predict` gives for a `TensorAR`."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int
from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent
from torchtfm._forecast.prediction import Prediction, check_levels
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.recursion import coming_values, next_value
from torchtfm._linalg.eigen import square_root
from torchtfm._linalg.modes import multiply_modes
from torchtfm._series.draws import Draws
from torchtfm._timeseries.seasonality.blockwise import cycles_at

RUN_UP = 50  # Time points over which gaps are forecast, on the way to the last lags.
_MOST_SHOCKS = 1024
_LEAST_SHOCKS = 64
_SHOCKED_CELLS = 1 << 22


class GaussianPrediction(Prediction):
    """Users pickle it, so it never moves."""

    def __init__(self, model: TensorAR, x: Tensor, start: int, horizon: int) -> None:
        """`x` is the end of a series, and `start` its first time since the model's first."""
        self._model, self._horizon = model, horizon
        level = model.mean.expand(len(x) + horizon, *model.dims)
        if model.cycles:
            level = level + cycles_at(model.cycles, start, len(level), 0)
        past, self._skipped = _last_lags(model, (x - level[: len(x)]) / self._unit)
        path = itertools.islice(coming_values(model.coefficients, past), horizon)
        self._means = level[len(x) :] + self._unit * torch.cat(list(path))

    @property
    def mean(self) -> Tensor:
        return self._means.clone()

    def quantile(self, q: float | Sequence[float] | ArrayLike) -> Tensor:
        levels, is_several = check_levels(q)
        scores = sent(torch.special.ndtri(levels), self._means).view(-1, *[1] * self._means.ndim)
        values = self._means + scores * self._sizes
        return values if is_several else values[0]

    def sample(self, n: int, *, generator: torch.Generator | None = None) -> Tensor:
        n, random = check_int(n, "n", 1), Draws(generator).stream("paths")
        model, path = self._model, list[Tensor]()
        with computing_on(self._means.device):
            for _ in range(self._skipped + self._horizon):
                shocks = self._shocks(sent(random.standard_normal((n, *model.dims)), self._means))
                path.append(shocks + next_value(model.coefficients, path[::-1]) if path else shocks)
        return self._means + self._error_unit * torch.stack(path[self._skipped :], 1)

    def __repr__(self) -> str:
        return f"Prediction(horizon={self._horizon}, dims={self._model.dims})"

    @property
    def _unit(self) -> Tensor | float:
        return 1.0 if self._model.scale is None else self._model.scale

    @functools.cached_property
    def _peak(self) -> Tensor:
        """Errors are followed in this unit, so that their squares stay in range."""
        peak = self._model.noise_scale.amax()
        return peak.where(peak > 0, 1)

    @property
    def _error_unit(self) -> Tensor:
        return self._unit * self._peak

    @functools.cached_property
    def _roots(self) -> list[Tensor]:
        return [square_root(matrix[None])[0] for matrix in self._model.noise_correlations]

    def _shocks(self, white: Tensor) -> Tensor:
        return multiply_modes(white, self._roots) * (self._model.noise_scale / self._peak)

    @functools.cached_property
    def _sizes(self) -> Tensor:
        """Each step adds the squares of one shock's effects: of every cell's, or of a sample's."""
        model, cells = self._model, math.prod(self._model.dims)
        variances = [(model.noise_scale / self._peak).square()]
        if steps := self._skipped + self._horizon - 1:
            count = min(max(_SHOCKED_CELLS // cells, _LEAST_SHOCKS), _MOST_SHOCKS)
            if cells <= count:
                white = np.eye(cells)
            else:
                white = np.random.default_rng(0).standard_normal((count, cells)) / math.sqrt(count)
            with computing_on(self._means.device):
                shocks = self._shocks(sent(white, self._means).view(-1, *model.dims))
                for effects in itertools.islice(coming_values(model.coefficients, [shocks]), steps):
                    variances.append(variances[-1] + effects.square().sum(0))
        return self._error_unit * torch.stack(variances[self._skipped :]).sqrt()


def _last_lags(model: TensorAR, centred: Tensor) -> tuple[list[Tensor], int]:
    """The latest first, with each gap forecast. Also the empty time points at the end."""
    if not centred[-model.lags :].isnan().any():
        return list(centred[-model.lags :].split(1))[::-1], 0
    past = [torch.zeros_like(centred[:1])]
    for row in centred.split(1):
        past = [row.where(~row.isnan(), next_value(model.coefficients, past)), *past][: model.lags]
    is_empty = centred.isnan().flatten(1).all(1).tolist()
    return past, len(list(itertools.takewhile(bool, reversed(is_empty))))
