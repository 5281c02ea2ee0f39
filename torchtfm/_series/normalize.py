"""Centres and scales a series, so that results depend on neither its offset nor its units."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.survey import Survey

# Within these powers of two, sums of fourth powers of the data stay in range.
_SAFE_EXPONENT = {torch.float32: 12, torch.float64: 100}
_ROUNDING = 4


class Normalized(NamedTuple):
    series: Series  # (x - mean) / scale / 2^exponent, with NaN in the gaps.
    mean: Tensor
    scale: Tensor | None
    exponent: list[int]  # One for each member.
    has_gaps: bool
    is_centred: bool = False  # `mean` was estimated from this series.
    cycles: tuple[Tensor, ...] = ()  # Means by phase, taken out before all else.
    periods: tuple[float, ...] = ()  # Of those.

    def restored(self, values: Tensor) -> Tensor:
        """(batch, times, d_1, ..., d_K) values of `series`, with mean and scale put back."""
        if any(self.exponent):
            unit = self.series.tensor(np.ldexp(1.0, self.exponent))
            values = values * unit.view(-1, *[1] * (values.ndim - 1))
        values = values if self.scale is None else values * self.scale[:, None]
        return values + self.mean[:, None]


def is_flat(found: Survey) -> Tensor:
    """Whether each series is constant, up to rounding."""
    magnitude = found.mean.abs() + found.removed
    return found.spread <= _ROUNDING * torch.finfo(magnitude.dtype).eps * magnitude


def location_and_scale(
    raw: Series, found: Survey, center: bool, standardize: bool
) -> tuple[Tensor, Tensor | None]:
    """The mean and the standard deviation that a model keeps.

    A series that is constant or never seen takes the scale of those beside it. So if it moves
    later, the factors still do not depend on the data's units.
    """
    mean = guess_unobserved(found.mean, found.counts) if center else raw.center
    if not standardize:
        return mean, None
    varies = ~is_flat(found)
    axes = list(range(1, varies.ndim))
    varies = varies.where(varies.any(axes, True), found.spread > 0)
    rough = found.spread.detach().where(varies, 1)

    def squares(block: Block) -> list[Tensor]:
        return [((block.x - found.mean[:, None]) / rough[:, None]).square().nansum(1)]

    (total,) = raw.total(squares, longest=raw.slab_length())
    counts = raw.n_times if found.counts is None else found.counts.clamp_min(1)
    scale = rough * (total / counts).where(varies, 1).sqrt()
    return mean, scale.where(varies, guess_unobserved(scale.detach().log(), varies).exp())


def guess_unobserved(values: Tensor, counts: Tensor | None) -> Tensor:
    """For a series never observed: the overall level, plus the effect of each row that it is in."""
    if counts is None:
        return values
    observed = counts > 0
    return values.where(observed, row_effects(values.where(observed, torch.nan)))


def row_effects(known: Tensor) -> Tensor:
    """The additive fit to (batch, d_1, ..., d_K) values, where NaN is a gap."""
    axes = list(range(1, known.ndim))
    guess = level = known.nanmean(axes, keepdim=True).nan_to_num()
    for axis in axes if len(axes) > 1 else ():
        others = [other for other in axes if other != axis]
        guess = guess + (known - level).nanmean(others, keepdim=True).nan_to_num()
    return guess


def normalize(raw: Series, found: Survey, mean: Tensor, scale: Tensor | None) -> Normalized:
    peaks = found.peaks
    if mean is not found.mean or scale is not None:
        size = found.spread + (found.mean - mean).abs()
        size = size if found.counts is None else size.where(found.counts > 0, 0)
        peaks = raw.decide((size if scale is None else size / scale).flatten(1).amax(1)).tolist()
    safe = _SAFE_EXPONENT[raw.like.dtype]
    exponent = [e if abs(e := math.frexp(peak)[1] - 1) > safe else 0 for peak in peaks]

    series = Series(raw.source, mean, raw.progress)
    if scale is not None or any(exponent):
        # Dividing by a power of two is exact.
        unit = raw.tensor(np.ldexp(1.0, exponent))
        divisor = unit.view(-1, *[1] * len(raw.dims)) * (1 if scale is None else scale)
        series = series.map(lambda block: block.centred() / divisor[:, None])
    return Normalized(series, mean, scale, exponent, found.counts is not None)
