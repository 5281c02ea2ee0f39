"""The expected sums of squares and products that the M-step regresses with."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor.state_space.smoother import Posterior

_RIDGE = 1e-10


class Regressions(NamedTuple):
    """Of each series on its `g_t`: sums over the cells seen, each weighed by its precision."""

    gram: Tensor  # (d, n, n): of `E[g g']`.
    cross: Tensor  # (d, n): of `y E[g]`.
    squares: Tensor  # (d,): of `y^2`.

    @classmethod
    def of(cls, posterior: Posterior) -> Regressions:
        """With a constant as the last regressor."""
        data, moments = posterior.data, posterior.path.aggregate_moments
        size = moments.shape[-1]
        gram = data.aggregation.own(data.precision.T @ moments.flatten(1)).view(-1, size, size)
        cross = data.aggregation.own(data.weighted.T @ moments[:, :, -1].flatten(1))
        return cls(gram, cross, data.sums[2])

    def centred(self) -> tuple[Regressions, Tensor, Tensor]:
        """With the constant partialled out; and the means of the regressors and of the series."""
        sums, total = self.gram[:, -1, :-1], self.cross[:, -1]
        weight = self.gram[:, -1, -1].clamp_min(torch.finfo(sums.dtype).tiny)
        means, mean = sums / weight[:, None], total / weight
        gram = self.gram[:, :-1, :-1] - sums[:, :, None] * means[:, None]
        cross = self.cross[:, :-1] - sums * mean[:, None]
        return Regressions(gram, cross, self.squares - total * mean), means, mean

    def fitted_squares(self, loadings: Tensor) -> Tensor:
        """(d,): the sum of `E[(l' g)^2]`."""
        return (self.gram * loadings[:, :, None] * loadings[:, None]).sum((1, 2))

    def residual_squares(self, loadings: Tensor) -> Tensor:
        """(d,): the sum of `E[(y - l' g)^2]`."""
        return self.squares - 2 * (self.cross * loadings).sum(1) + self.fitted_squares(loadings)


def solved(grams: Tensor, targets: Tensor, fallback: Tensor) -> Tensor:
    """Each normal equation's solution. It stays at `fallback` in any direction that no data pin."""
    diagonal = grams.diagonal(0, -2, -1)
    ridge = _RIDGE * diagonal.mean(-1, keepdim=True) + _RIDGE**2
    step = targets - (grams * fallback[..., None, :]).sum(-1)
    ridged = grams + ridge.expand_as(diagonal).diag_embed()
    change: Tensor = torch.linalg.solve_ex(ridged, step)[0]
    return fallback + change
