"""The scale on which a series' values are compared."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.order import lower_median, row_quantiles
from torchtfm._timeseries.screening import tuning


class LogScale(NamedTuple):
    """`z = asinh(y / knee) - centre`: a logarithm that takes any sign (Johnson, 1949)."""

    knee: Tensor  # (series, 1)
    centre: Tensor
    low: Tensor  # The z below which a series is low.
    usual: Tensor  # (series, 2): the span of z, without its outermost values.

    @classmethod
    def fit(cls, values: Tensor) -> LogScale:
        knee = _knee(values)
        edge = max(1 - tuning.TAIL_LEVEL, min(2.2 / values.shape[1], 0.25))  # At least two values.
        levels = 0.5, tuning.LOW_LEVEL, edge, 1 - edge
        found = (row_quantiles(values, levels) / knee).asinh_().nan_to_num_(0)
        centre = found[:, :1].clone()
        low, first, last = (found[:, 1:] - centre).float().split(1, 1)
        room = tuning.TRIMMED_SPAN * (edge + tuning.TAIL_LEVEL - 1) * (last - first)
        return cls(knee, centre, low, torch.cat([first - room, last + room], 1))

    def z(self, values: Tensor) -> Tensor:
        return (values / self.knee.to(values)).asinh_().sub_(self.centre.to(values)).float()

    def in_knees(self, z: Tensor, rises: Tensor) -> Tensor:
        """The rises in y that took it to z."""
        return (z - rises / 2).add_(self.centre.to(z)).cosh_().mul_((rises / 2).sinh_()).mul_(2)

    def is_far_out(self, z: Tensor) -> Tensor:
        """On the data's own scale, where a logarithm would forgive too much."""
        low, high = (self.usual + self.centre.to(z)).sinh().split(1, 1)
        # The range of a series that seldom sells is no guide, and its knee is a usual sale.
        seldom = tuning.RANGE_OF_SALES * ((self.low + self.centre.to(z)).abs() < 1e-4)
        room = (high - low).maximum(high.abs()).maximum(low.abs()).maximum(seldom)
        room = room * tuning.RANGES_BEYOND
        ends = torch.cat([low - room, high + room], 1).asinh() - self.centre.to(z)
        return (z < ends[:, :1]) | (z > ends[:, 1:])


def _knee(values: Tensor) -> Tensor:
    size = lower_median(values.abs().masked_fill_(values == 0, torch.nan), 1).nan_to_num_(1)
    count = (~values.isnan()).sum(1, True).clamp_min(1)
    # One sentinel among zeros must not pass for a usual sale.
    is_lone = ((values.nan_to_num(0) != 0).sum(1, True) < 3) & ((values == 0).sum(1, True) > 3)
    most = tuning.LONE_SALE * lower_median(size.masked_fill(is_lone, torch.nan), 0)
    size = size.where(~is_lone, torch.fmin(size, most))
    low = ((values < 2 * tuning.LOG_KNEE * size).sum(1, True) - 1).clamp_min(0).to(size) / count
    share = (tuning.LOG_KNEE + tuning.KNEE_PER_LOW_SHARE * low).clamp_max(1)
    is_signed = (values < 0).sum(1, True) > tuning.SIGNED_SHARE * count
    return size * share.masked_fill(is_signed, tuning.SIGNED_KNEE)
