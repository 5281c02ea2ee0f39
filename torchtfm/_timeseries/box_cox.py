"""The Box-Cox transform, with each series centred and scaled afterwards."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries import tuning
from torchtfm._timeseries.parts import in_parts
from torchtfm._timeseries.scaling import level_and_scale

_LARGEST_LOG = 60.0  # Keeps the exponential finite in float32.


class BoxCox(NamedTuple):
    """`z = (f(y) - level) / scale`, where f is y, sqrt(y) or log(1 + y / shift).

    Those are the powers 1, 1/2 and 0 of Box and Cox (1964). Each tensor is (series, 1). The
    last two take a negative value for zero.
    """

    power: float
    shift: Tensor
    level: Tensor
    scale: Tensor

    @classmethod
    def fit(
        cls, values: Tensor, power: float, dims: tuple[int, ...], seasons: tuple[int, ...]
    ) -> BoxCox:
        shift = tuning.LOG_SHIFT * values.clamp_min(0).nanmean(1, True)
        shift = shift.where(shift > 0, 1)
        level, scale = level_and_scale(_f(values, power, shift), ~values.isnan(), dims, seasons)
        return cls(power, shift, level, scale.where(scale > 0, 1))

    def forward(self, values: Tensor) -> Tensor:
        """z, in float32."""
        powered = _f(values, self.power, self.shift.to(values))
        return (powered - self.level.to(values)).div_(self.scale.to(values)).float()

    def inverse_mean(self, z: Tensor, variance: Tensor | float = 0.0) -> Tensor:
        """The bias-adjusted back-transform: E[y], for a normal z of this mean and variance."""
        powered = torch.addcmul(self.level, self.scale, z.to(self.level))
        if self.power == 1:
            return powered
        bias = self.scale.square() * variance
        if self.power == 0.5:
            return powered.clamp_min_(0).square_().add_(bias)
        # Far ahead the lognormal mean rests on tails that no data have shown.
        powered = powered.add_(bias.clamp_max(1) / 2).clamp_max_(_LARGEST_LOG)
        return (powered.expm1_() * self.shift).clamp_min_(0)

    def derivative(self, values: Tensor) -> Tensor:
        """dy / dz at these values."""
        if self.power == 1:
            return self.scale.expand_as(values)
        shifted = values.clamp_min(0) + self.shift
        return self.scale * (2 * shifted.sqrt() if self.power == 0.5 else shifted)


class RescaledBoxCox(NamedTuple):
    """The power 1 or 1/2, with a back-transform that stops short of the data's units.

    It gives linear units, which are y shifted and rescaled, so that the errors of all series can
    be added up in float32. For the power 1/2 they are the parabola `(1 - c) z + c z^2`.
    """

    power: float
    level: Tensor
    scale: Tensor  # Zero for a constant series.

    @classmethod
    def fit(
        cls, rows: Tensor, observed: Tensor, dims: tuple[int, ...], seasons: tuple[int, ...]
    ) -> RescaledBoxCox:
        """Data that are never negative get the root, since their noise mostly grows with level."""
        if (rows < 0).any():
            return cls(1, *level_and_scale(rows, observed, dims, seasons))
        level, scale = level_and_scale(rows, observed, dims, seasons, root=True)
        return cls(0.5, level.clamp_min(0), scale)

    def forward(self, rows: Tensor) -> Tensor:
        """z, with zero in the gaps."""
        shifted = rows - self.level if self.power == 1 else rows.sqrt().sub_(self.level)
        return shifted.div_(self.scale.where(self.scale > 0, 1)).float().nan_to_num_(0)

    def linear(self, z: Tensor, variance: Tensor | float = 0) -> Tensor:
        """`BoxCox.inverse_mean`, in linear units."""
        if self.power == 1:
            return z
        slope, curvature = self._parabola()
        return _on_parabola(z, slope, curvature, curvature * variance)

    def z_of(self, linear: Tensor, variance: Tensor) -> Tensor:
        """The inverse of `linear`."""
        if self.power == 1:
            return linear
        slope, curvature = self._parabola()
        rest = (linear - curvature * variance).maximum(-slope.square() / (4 * curvature))
        root = torch.addcmul(slope.square(), 4 * curvature, rest).clamp_min_(0).sqrt_()
        return rest.mul_(2).div_(root.add_(slope).clamp_min_(1e-20))

    def values(self, linear: Tensor) -> Tensor:
        """From linear units to the data's."""
        linear = linear.to(self.level)
        if self.power == 1:
            return torch.addcmul(self.level, self.scale, linear)
        unit = self.scale * (2 * self.level + self.scale)
        values = torch.addcmul(self.level.square(), unit, linear)
        # Zero is a value that such data really take, and rounding must not lift it.
        return values.masked_fill_(values < 1e-6 * self.level.square(), 0)

    def _parabola(self) -> tuple[Tensor, Tensor]:
        share = self.scale / (2 * self.level + self.scale)
        curvature = share.nan_to_num(0).float().clamp_min(1e-20)
        return 1 - curvature, curvature


def _f(values: Tensor, power: float, shift: Tensor) -> Tensor:
    if power == 1:
        return values
    # Unlike a clamp, `relu` stops the root's infinite gradient at zero.
    return values.relu().sqrt() if power == 0.5 else values.clamp_min(0).div_(shift).log1p_()


@in_parts
def _on_parabola(z: Tensor, slope: Tensor, curvature: Tensor, bias: Tensor) -> Tensor:
    z = z.maximum(-slope / (2 * curvature))
    return z.mul_(torch.addcmul(slope, curvature, z)).add_(bias)
