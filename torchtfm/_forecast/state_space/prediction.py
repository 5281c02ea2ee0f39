"""What `predict` gives for a `StateSpace`."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import Origin, Smoothed
from torchtfm._forecast.prediction import GaussianPrediction


@dataclasses.dataclass(eq=False, repr=False)
class StateSpacePrediction(GaussianPrediction):
    """The coming rows are smoothed as gaps, beside any values that are assumed in them.

    That is the conditional forecast of Banbura, Giannone and Lenza (2015).
    """

    _means: Tensor
    _deviations: Tensor
    _model: StateSpace
    _origin: Origin
    _assumed: Tensor

    @classmethod
    def of(cls, model: StateSpace, origin: Origin, assumed: Tensor) -> StateSpacePrediction:
        ahead = Smoothed.after(origin, assumed, model)
        return cls(ahead.means(), ahead.deviations(), model, origin, assumed)

    @torch.no_grad()
    def _errors(self, n: int, rng: np.random.Generator) -> Tensor:
        return Smoothed.after(self._origin, self._assumed, self._model).errors(n, rng)
