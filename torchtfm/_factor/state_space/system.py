"""The parameters and the data that the smoother works on: flat, standardised and in float64."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor.state_space.aggregation import Aggregation

_LARGEST = 1e100  # So that a sentinel's square is finite.


class System(NamedTuple):
    """`y_it = m_i + l_i' g_t + e_it`, and `f_t = sum_p Phi_p f_{t-p} + u_t`."""

    loadings: Tensor  # (d, r)
    intercepts: Tensor  # (d,)
    noise: Tensor  # (d,): the variance R of e.
    transition: Tensor  # (r, lags * r): each Phi, the longest lag first.
    shocks: Tensor  # (r, r): the covariance Q of u.
    initial_mean: Tensor  # (width - 1, r): of the path before the first row.
    initial_covariance: Tensor  # Square, of the same numbers flattened.

    @property
    def size(self) -> int:
        return self.shocks.shape[0]

    @property
    def lags(self) -> int:
        return self.transition.shape[1] // self.size

    def shock_filter(self, width: int) -> Tensor:
        """(r, width * r): the matrix that turns a window of the path into its last shock."""
        unit = torch.eye(self.size, dtype=self.shocks.dtype, device=self.shocks.device)
        unused = (width - 1 - self.lags) * self.size
        return torch.constant_pad_nd(torch.cat([-self.transition, unit], 1), (unused, 0))


class Volatility(NamedTuple):
    """Factors on the variances, which are 1 in ordinary times (Lenza and Primiceri, 2022)."""

    shocks: Tensor  # (T,)
    noise: Tensor  # (T,): of all series at a time.
    cells: Tensor  # (T, d): of each one's noise, in all.

    @property
    def is_wild(self) -> Tensor:
        """(T,)."""
        return (self.shocks > 1) | (self.noise > 1)

    @classmethod
    def calm(cls, values: Tensor) -> Volatility:
        one = values.new_ones(())
        return cls(one.expand(len(values)), one.expand(len(values)), one.expand_as(values))


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    values: Tensor  # (T, d), with 0 in the gaps.
    is_seen: Tensor
    aggregation: Aggregation
    volatility: Volatility

    @classmethod
    def of(cls, y: Tensor, aggregation: Aggregation) -> Observations:
        """It takes over `y`, in which NaN is a gap."""
        is_seen, values = ~y.isnan(), y.nan_to_num_(0).clamp_(-_LARGEST, _LARGEST)
        return cls(values, is_seen, aggregation, Volatility.calm(values))

    def under(self, volatility: Volatility) -> Observations:
        return dataclasses.replace(self, volatility=volatility)

    @functools.cached_property
    def precision(self) -> Tensor:
        """(T, d): each cell's, as a share of its series' usual one. A gap has none."""
        return self.is_seen / self.volatility.cells

    @functools.cached_property
    def counts(self) -> Tensor:
        """(d,): the values of each series."""
        return self.is_seen.sum(0).to(self.values)

    @functools.cached_property
    def weighted(self) -> Tensor:
        return self.precision * self.values

    @functools.cached_property
    def sums(self) -> tuple[Tensor, Tensor, Tensor]:
        """(d,): of 1, y and y^2, each weighed by its precision."""
        return self.precision.sum(0), self.weighted.sum(0), (self.weighted * self.values).sum(0)

    @functools.cached_property
    def constant(self) -> Tensor:
        """The terms of minus twice the log likelihood that no parameter changes."""
        return (2 * math.pi * self.volatility.cells).log_().masked_fill_(~self.is_seen, 0).sum()
