"""The scales on which a series can be modelled: as it is, in square roots, or in logarithms."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries.scaling import units_of

_SHIFT = 0.02  # Of a series' mean, so that a zero has a logarithm.
_LARGEST_LOG = 60.0


class Warp(NamedTuple):
    """`z = (f(value) - level) / scale`, where f has the power 1 or 1/2, or is a logarithm for 0."""

    power: float
    shift: Tensor  # Each of these is (series, 1).
    level: Tensor
    scale: Tensor

    def of(self, values: Tensor) -> Tensor:
        bent = _bent(values, self.power, self.shift.to(values))
        return (bent - self.level.to(values)).div_(self.scale.to(values)).float()

    def mean(self, z: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        """The mean value of a cell whose z has this mean and variance."""
        bent = torch.addcmul(self.level, self.scale, z.to(self.level))
        if self.power == 1:
            return bent
        lift = self.scale.square() * variance
        if self.power == 0.5:
            return bent.clamp_min_(0).square_().add_(lift)
        # Far ahead the lognormal mean rests on tails that no data have shown.
        bent = bent.add_(lift.clamp_max(1) / 2).clamp_max_(_LARGEST_LOG)
        return (bent.expm1_() * self.shift).clamp_min_(0)

    def slope(self, values: Tensor) -> Tensor:
        """The change in value for a unit of z."""
        if self.power == 1:
            return self.scale.expand_as(values)
        lifted = values.clamp_min(0) + self.shift
        return self.scale * (2 * lifted.sqrt() if self.power == 0.5 else lifted)


def learn_warp(
    values: Tensor, power: float, dims: tuple[int, ...], seasons: tuple[int, ...]
) -> Warp:
    shift = _SHIFT * values.nanmean(1, True)
    shift = shift.where(shift > 0, 1)
    units = units_of(_bent(values, power, shift), ~values.isnan(), dims, seasons, may_root=False)
    return Warp(power, shift, units.level, units.scale.where(units.scale > 0, 1))


def _bent(values: Tensor, power: float, shift: Tensor) -> Tensor:
    if power == 1:
        return values
    return values.sqrt() if power == 0.5 else (values / shift).log1p_()
