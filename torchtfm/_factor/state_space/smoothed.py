"""What a `StateSpace` makes of a user's series, in its shape and units."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import check_finite
from torchtfm._base.devices import sent, widened
from torchtfm._factor.inputs import check_shape
from torchtfm._factor.state_space.aggregation import Aggregation
from torchtfm._factor.state_space.diagnostics import warn_of_wild
from torchtfm._factor.state_space.frequencies import check_periods
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoother import Posterior, smooth
from torchtfm._factor.state_space.system import Observations, System
from torchtfm._factor.state_space.wild import smooth_robustly
from torchtfm._linalg.banded import matrix_of
from torchtfm._linalg.modes import kronecker

_DRAWN_CELLS = 1 << 22


class Origin(NamedTuple):
    """All that the rows to come need of those before: their last `width - 1` steps."""

    mean: Tensor  # Of the factors.
    covariance: Tensor
    volatility: Tensor  # Of the noise, which slow series still add up.


@dataclasses.dataclass(frozen=True, eq=False)
class Smoothed:
    """The distribution of the factors and the gaps, given every value of `x`."""

    x: Tensor
    model: StateSpace  # In float64.
    posterior: Posterior

    def __post_init__(self) -> None:
        if not self.posterior.is_sound():
            raise ValueError(
                "the smoother broke down: a covariance of the model is singular, or its variance "
                "explodes over so many steps; its spectral radius is "
                f"{self.model.spectral_radius:.3f}"
            )

    @classmethod
    def of(cls, x: Tensor, model: StateSpace) -> Smoothed:
        check_series(x, model, "x")
        found = cls.quietly(x, model)
        found.warn_of_wild(len(x))
        return found

    @classmethod
    def quietly(cls, x: Tensor, model: StateSpace) -> Smoothed:
        """For a series that has been checked."""
        system, model = system_of(model, x)
        data = observations(x, model)
        if model._spreads is None:
            return cls(x, model, smooth(system, data))
        return cls(x, model, smooth_robustly(system, data, model._spreads.flatten()))

    @classmethod
    def after(cls, origin: Origin, x: Tensor, model: StateSpace) -> Smoothed:
        """Rows that follow the origin. Their values are assumed, so none is taken to be wild."""
        system, model = system_of(model, x)
        system = system._replace(initial_mean=origin.mean, initial_covariance=origin.covariance)
        data = observations(x, model)
        noise = torch.cat([origin.volatility, data.volatility.noise])
        cells = data.aggregation.of_noise(noise, len(origin.volatility))
        return cls(x, model, smooth(system, data.under(data.volatility._replace(cells=cells))))

    def origin(self) -> Origin:
        path, data = self.posterior.path, self.posterior.data
        count = data.aggregation.width - 1
        noise = data.volatility.noise[-count:].clone()
        return Origin(path.means[-count:].clone(), matrix_of(path.covariances[-count:]), noise)

    def warn_of_wild(self, end: int) -> None:
        """Of those that bear on the last rows before `end`. The fit has named the earlier ones."""
        data = self.posterior.data
        warn_of_wild(data, self.model.dims, max(end - data.aggregation.width, 0))

    def expected(self) -> Tensor:
        """Like `x`, in float64: the model's value for each cell, whether seen or not."""
        return self.in_units(self.posterior.cells()).add_(self.model.mean)

    def means(self) -> Tensor:
        return self.x.where(~self.x.isnan(), self.expected().to(self.x))

    def deviations(self) -> Tensor:
        """Like `x`, and 0 where it has a value."""
        common = self.posterior.common_variances().mul_(self.model._factor_inflation)
        deviations = self.in_units(common.add_(self._noise()).sqrt_()).abs_()
        return deviations.to(self.x).mul_(self.x.isnan())

    def errors(self, count: int, rng: np.random.Generator) -> Tensor:
        """(count, T, d_1, ..., d_K): joint draws of the cells, less their means."""
        posterior, errors = self.posterior, self.x.new_empty(count, *self.x.shape)
        for part in errors.split(max(_DRAWN_CELLS // self.x.numel(), 1)):
            paths = posterior.path_errors(len(part), rng) * self.model._factor_inflation**0.5
            common = posterior.common(paths).transpose(0, 1)
            noise = sent(rng.standard_normal(common.shape), common).mul_(self._noise().sqrt_())
            part.copy_(self.in_units(noise.add_(common)).to(self.x))
        return errors.mul_(self.x.isnan())

    def factors(self) -> tuple[Tensor, Tensor]:
        """Their means and standard deviations, each (T, r_1, ..., r_K)."""
        path, rows, shape = self.posterior.path, slice(-len(self.x), None), (-1, *self.model.rank)
        variances = path.covariances[rows, 0].diagonal(0, 1, 2) * self.model._factor_inflation
        return path.means[rows].to(self.x).view(shape), variances.sqrt().to(self.x).reshape(shape)

    def in_units(self, cells: Tensor) -> Tensor:
        """From (..., d) in the model's units, which it overwrites."""
        cells = cells.unflatten(-1, self.model.dims)
        return cells if self.model.scale is None else cells.mul_(self.model.scale)

    def _noise(self) -> Tensor:
        noise, inflation = self.posterior.system.noise, self.model._noise_inflation
        noise = noise if inflation is None else noise * inflation.flatten()
        return self.posterior.data.volatility.cells * noise


def check_series(x: Tensor, model: StateSpace, name: str) -> None:
    check_shape(tuple(x.shape), name, model.dims)
    if x.ndim > 1 + len(model.dims):
        raise ValueError(f"a StateSpace takes one series, but {name} is a batch: {tuple(x.shape)}")
    check_finite(x, name, allow_nan=True)
    check_periods(model._slow_periods, ~x.isnan())


def system_of(model: StateSpace, x: Tensor) -> tuple[System, StateSpace]:
    """And the model, in float64 and where the smoother runs for `x`."""
    rounding = torch.finfo(model.mean.dtype).eps
    model = model.to(widened(x[:0]))
    loadings = kronecker(model.loadings)

    def definite(covariance: Tensor) -> Tensor:
        """As rounding to the model's dtype may have left it singular."""
        return covariance + (rounding * len(covariance) * covariance.diagonal()).diag()

    system = System(
        loadings=loadings,
        intercepts=torch.zeros_like(loadings[:, 0]),
        noise=model.noise_scale.flatten().square(),
        transition=model.coefficients.flip(0).transpose(0, 1).flatten(1),
        shocks=definite(model.shock_covariance),
        initial_mean=torch.zeros_like(model.initial_covariance[0]).view(-1, loadings.shape[1]),
        initial_covariance=definite(model.initial_covariance),
    )
    return system, model


def observations(x: Tensor, model: StateSpace) -> Observations:
    y = widened(x) - model.mean
    if model.scale is not None:
        y /= model.scale
    if model._is_fitted is not None:
        y.masked_fill_(model._is_fitted == 0, torch.nan)
    aggregation = Aggregation.of(model.aggregated, model.dims, model.lags, y)
    return Observations.of(y.flatten(1), aggregation)
