"""A `StateSpace` as a moving average. Its state is the factors, which the loadings carry on."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.limits import MOST_PAIRED
from torchtfm._base.progress import Progress
from torchtfm._factor.state_space.aggregation import Aggregation
from torchtfm._factor.state_space.bootstrap import refits
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import Smoothed
from torchtfm._forecast.tensor_ar.noise import Noise, correlations_of
from torchtfm._linalg.modes import kronecker
from torchtfm._responses import tuning
from torchtfm._responses.impact import cholesky
from torchtfm._responses.moving_average import MovingAverage, Steps, one_hot, summed_squares


@dataclasses.dataclass(frozen=True, eq=False)
class FactorMovingAverage(MovingAverage):
    """Its methods take `x` as the user gave it."""

    model: StateSpace
    loadings: Tensor  # (batch, d, r)
    weights: Tensor  # (width, d): each series' on the factors of this time and the earlier ones.

    @classmethod
    def of(cls, model: StateSpace, shocks: str) -> FactorMovingAverage:
        aggregation = Aggregation.of(model.aggregated, model.dims, model.lags, model.mean)
        return cls(
            coefficients=[[matrix[None]] for matrix in model.coefficients],
            noise=_noise(model.shock_covariance[None]),
            shocks=shocks,
            unit=torch.ones_like(model.mean) if model.scale is None else model.scale,
            model=model,
            loadings=kronecker(model.loadings)[None],
            weights=aggregation.weights[aggregation.group].flip(1).T,
        )

    @property
    def memory(self) -> int:
        return len(self.weights)

    def observed(self, states: list[Tensor]) -> Tensor:
        used = max(map(len, self.model.aggregated.values()), default=1)
        pairs = zip(states[:used], self.weights, strict=False)
        terms = [state @ self.loadings.mT * weight for state, weight in pairs]
        return torch.unflatten(sum(terms[1:], terms[0]), 2, self.model.dims)

    def to_series(self, shocks: Tensor, horizon: int) -> Steps:
        """A series' error is `w_0 l' u + e`, so its shock moves u and e by their means given it."""
        rows = shocks.flatten(1)
        duals = (
            rows @ self._inverse_root if self.shocks == "cholesky" else rows
        ) / self._deviations
        steps = self.after(
            (duals @ self._first_loadings @ self.model.shock_covariance)[None], horizon
        )
        yield next(steps) + (duals * self._own_variances).view_as(shocks)
        yield from steps

    def variance_shares(self, horizon: int, bar: Progress) -> Tensor:
        """The factors' shocks share what the series' own noise, in the last column, leaves."""
        shocks = one_hot(slice(None), self.state_dims, self.unit)
        squares = summed_squares(self.to_shocks(shocks, horizon))
        orthogonal = dataclasses.replace(self, shocks="cholesky")
        common = summed_squares(orthogonal.to_shocks(shocks, horizon)).sum(0)
        parts = [(squares / squares.sum(0)).nan_to_num(0) * common, self._own_variances[None]]
        return (torch.cat(parts) / (common + self._own_variances)).T

    def parts(self, x: Tensor, masks: Tensor) -> Tensor:
        """From the smoothed shocks. The series' own noise comes last, and is 0 in a gap."""
        found = Smoothed.quietly(x, self.model)
        shocks = self.impact.shocks(found.posterior.shocks().to(x)[None])[0]
        steps = self.driven(self.impact.errors((masks * shock)[None]) for shock in shocks)
        own = (x - found.expected().to(x)).nan_to_num(0)
        return torch.cat([torch.cat(list(steps)) * self.unit, own[:, None]], 1)

    def refitted(
        self, x: Tensor, count: int, rng: np.random.Generator, bar: Progress
    ) -> FactorMovingAverage:
        systems = refits(x, self.model, count, tuning.EM_REFIT, rng, bar)
        loadings, transitions, covariances = (
            torch.stack([getattr(system, name) for system in systems]).to(x)
            for name in ("loadings", "transition", "shocks")
        )
        coefficients = [[matrix] for matrix in transitions.split(loadings.shape[2], 2)[::-1]]
        return dataclasses.replace(
            self, coefficients=coefficients, noise=_noise(covariances), loadings=loadings
        )

    @functools.cached_property
    def _first_loadings(self) -> Tensor:
        return self.loadings[0] * self.weights[0, :, None]

    @functools.cached_property
    def _own_variances(self) -> Tensor:
        return self.model.noise_scale.flatten().square()

    @functools.cached_property
    def _deviations(self) -> Tensor:
        """Of each series' error."""
        loadings = self._first_loadings
        common = (loadings @ self.model.shock_covariance * loadings).sum(1)
        return (common + self._own_variances).sqrt().clamp_min(torch.finfo(common.dtype).tiny)

    @functools.cached_property
    def _inverse_root(self) -> Tensor:
        """Of the correlations of the series' errors."""
        if (count := self.unit.numel()) > MOST_PAIRED:
            raise ValueError(
                f"cholesky shocks to the series of a StateSpace need a d x d table, which takes at "
                f'most {MOST_PAIRED:,} series, but it has {count:,}; use shocks="generalized"'
            )
        loadings = self._first_loadings
        covariance = (
            loadings @ self.model.shock_covariance @ loadings.T + self._own_variances.diag()
        )
        inverse: Tensor = torch.linalg.inv_ex(cholesky(correlations_of(covariance[None])))[0][0]
        return inverse


def _noise(covariances: Tensor) -> Noise:
    return Noise(covariances.diagonal(0, 1, 2).sqrt(), [correlations_of(covariances)], None)
