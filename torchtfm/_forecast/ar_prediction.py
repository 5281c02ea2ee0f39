"""The prediction of any forecaster whose errors are a moving average in some basis."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.history import as_series
from torchtfm._forecast.prediction import GaussianPrediction
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.filters import convolved
from torchtfm._timeseries.basis.kronecker import KroneckerBasis

_DRAWN_CELLS = 1 << 21


@dataclasses.dataclass(eq=False, repr=False)
class ARPrediction(GaussianPrediction):
    """The error at step h is `unit_h * U sum_{j<h} psi_j z_{h-j}`, for standard normal z (Wold)."""

    _means: Tensor
    _deviations: Tensor
    _response: Tensor  # psi: (coordinates, horizon)
    _basis: KroneckerBasis  # U
    _unit: Tensor  # (series, horizon)

    @classmethod
    def of(
        cls, means: Tensor, response: Tensor, basis: KroneckerBasis, unit: Tensor | None = None
    ) -> ARPrediction:
        """From (series, horizon) means."""
        unit = torch.ones_like(means) if unit is None else unit
        deviations = unit * basis.variances(running_sums_(response.square())).sqrt()
        moments = as_series(means, basis.dims), as_series(deviations, basis.dims)
        return cls(*moments, response, basis, unit)

    def _errors(self, n: int, rng: np.random.Generator) -> Tensor:
        errors = torch.cat(list(simulated_errors(self._response, self._basis, n, rng)))
        return as_series(self._unit * errors, self._basis.dims)


def simulated_errors(
    response: Tensor,
    basis: KroneckerBasis,
    n: int,
    rng: np.random.Generator,
    tie: Callable[[Tensor], Tensor] = lambda shocks: shocks,
) -> Iterator[Tensor]:
    """Batches of (paths, series, horizon), which make `n` paths in all.

    `tie` may make the shocks depend on others, so long as they stay standard normal.
    """
    count, steps = response.shape
    batch = max(_DRAWN_CELLS // (count * steps), 1)
    for done in range(0, n, batch):
        shocks = rng.standard_normal((min(batch, n - done), count, steps), np.float32)
        errors = convolved(tie(sent(shocks, response)), response, steps)
        yield basis.out_of(errors)
