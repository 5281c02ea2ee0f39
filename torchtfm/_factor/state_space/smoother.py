"""The distribution of the factors given the data, and what follows from it for the cells.

Series enter only through sums over those seen at a time, so nothing is d x d, and a gap is a term
left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._factor.state_space.path import Path, smooth_path, windows_of
from torchtfm._factor.state_space.system import Observations, System
from torchtfm._linalg.banded import inverse_root, solve_banded

_MOST_LOSS = 1e14


class Posterior(NamedTuple):
    system: System
    data: Observations
    path: Path
    log_likelihood: Tensor  # NaN if a covariance is not positive definite.

    def is_sound(self) -> bool:
        """A factor's variance, over that given all the others, tells how many digits were lost."""
        losses = (self.path.covariances[:, 0] * self.path.precision[:, 0]).diagonal(0, 1, 2)
        return bool((losses.amax() < _MOST_LOSS) & self.log_likelihood.isfinite())

    def cells(self) -> Tensor:
        """(T, d): each `E[m_i + l_i' g_t]`."""
        return self.common(self.path.means).add_(self.system.intercepts)

    def common(self, paths: Tensor) -> Tensor:
        """Each `l_i' g_t`: from (path, ..., r) to (T, ..., d)."""
        aggregation = self.data.aggregation
        aggregates = aggregation.means(paths).movedim(1, -2).flatten(-2)
        return aggregates @ aggregation.by_group(self.system.loadings).T

    def common_variances(self) -> Tensor:
        """(T, d): each `Var[l_i' g_t]`."""
        aggregation, loadings = self.data.aggregation, self.system.loadings
        pairs = aggregation.by_group(loadings[:, :, None] * loadings[:, None])
        return (aggregation.covariances(self.path.covariances).flatten(1) @ pairs.T).clamp_min_(0)

    def shocks(self) -> Tensor:
        """(T, r): each `E[u_t]`."""
        width = self.data.aggregation.width
        return windows_of(self.path.means, width) @ self.system.shock_filter(width).T

    def standard_shocks(self) -> Tensor:
        """(T, r): each `Q^(-1/2) E[u_t]`."""
        return windows_of(self.path.means, self.data.aggregation.width) @ self._whitener().T

    def observation_weights(self, time: int, series: int) -> Tensor:
        """(T, d): the derivative of one cell's mean by each value, `Cov(cell, l_j' g_t) / R_j`."""
        aggregation, loadings = self.data.aggregation, self.system.loadings
        weights = aggregation.members[series] @ aggregation.weights
        cell = torch.zeros_like(self.path.means)
        cell[time : time + aggregation.width] = weights[:, None] * loadings[series]
        covariances = self.common(solve_banded(self.path.precision, cell[..., None])[0][..., 0])
        return covariances.mul_(self.data.precision).div_(self.system.noise)

    def path_errors(self, count: int, rng: np.random.Generator) -> Tensor:
        """(path, count, r): draws of the path less its mean.

        They are `Omega^-1 z` for `z ~ N(0, Omega)`, which is a sum with a draw for each term of
        Omega (Papandreou and Yuille, 2010). So no way of factoring Omega changes them.
        """
        system, data, size = self.system, self.data, self.system.size
        aggregation, n_times = data.aggregation, len(data.values)

        def normal(*shape: int) -> Tensor:
            return sent(rng.standard_normal((count, *shape)), data.values)

        cells = normal(*data.values.shape).mul_((data.precision / system.noise).sqrt_())
        evidence = (cells @ aggregation.by_group(system.loadings)).unflatten(2, (-1, size))
        total = aggregation.onto_path(evidence.permute(1, 2, 0, 3))
        shocks = normal(n_times, size) / data.volatility.shocks.sqrt()[:, None]
        for place, part in enumerate((shocks.transpose(0, 1) @ self._whitener()).split(size, -1)):
            total[place : place + n_times] += part
        initial = normal(system.initial_mean.numel()) @ inverse_root(system.initial_covariance)[0]
        total[:-n_times] += initial.view(count, -1, size).transpose(0, 1)
        return solve_banded(self.path.precision, total.mT)[0].mT

    def _whitener(self) -> Tensor:
        system = self.system
        return inverse_root(system.shocks)[0] @ system.shock_filter(self.data.aggregation.width)


def smooth(system: System, data: Observations) -> Posterior:
    """Two products read the data, and nothing as large as they are is made."""
    aggregation, intercepts = data.aggregation, system.intercepts
    scaled = aggregation.by_group(system.loadings / system.noise[:, None])
    rows = torch.cat([system.loadings, intercepts[:, None]], 1)
    products = data.precision @ (scaled[:, :, None] * rows[:, None]).flatten(1)
    products = products.view(products.shape[0], -1, system.size, system.size + 1)
    vectors = (data.weighted @ scaled).view(products.shape[:3]) - products[..., -1]
    path = Path(
        *smooth_path(products[..., :-1], vectors, data.volatility.shocks, system, aggregation)
    )
    weight, total, squares = data.sums
    squares = squares + intercepts * (intercepts * weight - 2 * total)
    deviance = (squares / system.noise).sum() + data.counts @ system.noise.log()
    return Posterior(system, data, path, (deviance + data.constant + path.deviance) / -2)
