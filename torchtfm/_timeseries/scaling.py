"""From a user's values to centred ones of like size, and back."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import lower_median
from torchtfm._series.normalize import guess_unobserved
from torchtfm._timeseries.parts import count_by_series, in_parts
from torchtfm._timeseries.seasonality.means import interpolated, seasonal_profile

_MOST_WEIGHT = 3.0


class Units(NamedTuple):
    """A value is `level + scale * z`, or the square of that if `rooted`. Both are (series, 1).

    Errors are judged in linear units, which are each series' values, shifted and rescaled.
    """

    level: Tensor
    scale: Tensor  # Zero for a constant series.
    rooted: bool

    def of(self, rows: Tensor) -> Tensor:
        """z, with zero in the gaps."""
        shifted = rows.sqrt().sub_(self.level) if self.rooted else rows - self.level
        return shifted.div_(self.scale.where(self.scale > 0, 1)).float().nan_to_num_(0)

    def linear(self, z: Tensor, variance: Tensor | float = 0) -> Tensor:
        """The mean of a cell whose z has this mean and variance, in linear units."""
        if not self.rooted:
            return z
        slope, bend = self._parabola()
        return _on_parabola(z, slope, bend, bend * variance)

    def z_of(self, linear: Tensor, variance: Tensor) -> Tensor:
        """The inverse of `linear`."""
        if not self.rooted:
            return linear
        slope, bend = self._parabola()
        rest = (linear - bend * variance).maximum(-slope.square() / (4 * bend))
        root = torch.addcmul(slope.square(), 4 * bend, rest).clamp_min_(0).sqrt_()
        return rest.mul_(2).div_(root.add_(slope).clamp_min_(1e-20))

    def values(self, linear: Tensor) -> Tensor:
        linear = linear.to(self.level)
        if not self.rooted:
            return torch.addcmul(self.level, self.scale, linear)
        unit = self.scale * (2 * self.level + self.scale)
        values = torch.addcmul(self.level.square(), unit, linear)
        # Zero is a value that such data really take, and rounding must not lift it.
        return values.masked_fill_(values < 1e-6 * self.level.square(), 0)

    def _parabola(self) -> tuple[Tensor, Tensor]:
        bend = (self.scale / (2 * self.level + self.scale)).nan_to_num(0).float().clamp_min(1e-20)
        return 1 - bend, bend


def units_of(
    rows: Tensor,
    seen: Tensor,
    dims: tuple[int, ...],
    seasons: tuple[int, ...],
    may_root: bool = True,
) -> Units:
    """Data that are never negative are rooted, since their noise mostly grows with their level."""
    counts = count_by_series(seen)
    rooted = may_root and not bool((rows < 0).any())
    mean, spread, roughness = _statistics(rows, seen, seasons, rooted).split(1, 1)

    def completed(known: Tensor, counts: Tensor) -> Tensor:
        return guess_unobserved(known.reshape(1, *dims), counts.reshape(1, *dims)).view(-1, 1)

    scale = completed(_tempered(roughness).log(), spread).exp()
    level = completed(mean, counts)
    level = level.clamp_min(0) if rooted else level
    return Units(level, scale.where((spread > 0) | (counts == 0), 0), rooted)


@in_parts
def _on_parabola(z: Tensor, slope: Tensor, bend: Tensor, lift: Tensor) -> Tensor:
    z = z.maximum(-slope / (2 * bend))
    return z.mul_(torch.addcmul(slope, bend, z)).add_(lift)


@in_parts
def _statistics(rows: Tensor, seen: Tensor, seasons: tuple[int, ...], rooted: bool) -> Tensor:
    """Each series' mean, its range, and the size of its steps beside the seasons."""
    counts, values = seen.sum(1, True), rows.sqrt() if rooted else rows
    highest = values.nan_to_num(-torch.inf).amax(1, True).where(counts > 0, 0)
    drops = (values - highest).nan_to_num_(0)
    spread = -drops.amin(1, True)
    drops = drops.div_(spread.where(spread > 0, 1)).float()
    mean = drops.sum(1, True) / counts.clamp_min(1)
    rest = drops.sub_(mean)
    rest = interpolated(rest.sub_(seasonal_profile(rest, seen, seasons)), seen)
    steps = (rest.diff().square_().sum(1, True) / (counts - 1).clamp_min(1)).sqrt()
    return torch.cat([highest + spread * mean, spread, spread * steps.clamp_min(1e-3)], 1)


def _tempered(sizes: Tensor) -> Tensor:
    """Divisors that leave larger series a larger say, within bounds, whatever their units."""
    typical = lower_median(sizes.where(sizes > 0, torch.nan).flatten(), 0)[0].nan_to_num(1)
    say = (sizes / typical).sqrt().clamp(1 / _MOST_WEIGHT, _MOST_WEIGHT)
    return (sizes / say).where(sizes > 0, typical)
