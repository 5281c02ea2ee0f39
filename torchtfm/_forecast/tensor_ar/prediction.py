"""What `predict` gives for a `TensorAR`."""

import dataclasses
import functools
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent
from torchtfm._forecast import tuning
from torchtfm._forecast.prediction import GaussianPrediction
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.recursion import coming_values, next_value
from torchtfm._linalg.eigen import square_root
from torchtfm._linalg.modes import multiply_modes

_SHOCKED_CELLS = 1 << 22


@dataclasses.dataclass(eq=False, repr=False)
class TensorARPrediction(GaussianPrediction):
    """The error at step h is `sum_{j<h} Psi_j E_{T+h-j}` (Luetkepohl, 2005, section 2.2)."""

    _model: TensorAR
    _means: Tensor
    _skipped: int  # The empty time points at the end of the history.

    def _errors(self, n: int, rng: np.random.Generator) -> Tensor:
        model, path = self._model, list[Tensor]()
        for _ in range(self._skipped + len(self._means)):
            shocks = self._shocks(sent(rng.standard_normal((n, *model.dims)), self._means))
            path.append(shocks + next_value(model.coefficients, path[::-1]) if path else shocks)
        return self._error_unit * torch.stack(path[self._skipped :], 1)

    @functools.cached_property
    def _peak(self) -> Tensor:
        """Errors are followed in this unit, so that their squares stay in range."""
        peak = self._model.noise_scale.amax()
        return peak.where(peak > 0, 1)

    @property
    def _error_unit(self) -> Tensor:
        return self._peak if self._model.scale is None else self._model.scale * self._peak

    @functools.cached_property
    def _roots(self) -> list[Tensor]:
        return [square_root(matrix)[0] for matrix in self._model._noise.factors]

    def _shocks(self, white: Tensor) -> Tensor:
        by_factor = white.reshape(len(white), *map(len, self._roots))
        return multiply_modes(by_factor, self._roots).view_as(white) * (
            self._model.noise_scale / self._peak
        )

    @functools.cached_property
    def _deviations(self) -> Tensor:  # type: ignore[override]
        """Each step adds the squares of one shock's effects: of every cell's, or of a sample's."""
        model, cells = self._model, math.prod(self._model.dims)
        variances = [(model.noise_scale / self._peak).square()]
        if steps := self._skipped + len(self._means) - 1:
            count = min(max(_SHOCKED_CELLS // cells, tuning.LEAST_SHOCKS), tuning.MOST_SHOCKS)
            if cells <= count:
                white = np.eye(cells)
            else:
                white = np.random.default_rng(0).standard_normal((count, cells)) / math.sqrt(count)
            with computing_on(self._means.device):
                shocks = self._shocks(sent(white, self._means).view(-1, *model.dims))
                for effects in itertools.islice(coming_values(model.coefficients, [shocks]), steps):
                    variances.append(variances[-1] + effects.square().sum(0))
        return self._error_unit * torch.stack(variances[self._skipped :]).sqrt()
