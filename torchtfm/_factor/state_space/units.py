"""Each series' centre and spread, by which the fit standardises it."""

from __future__ import annotations

import statistics
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._factor.state_space import tuning
from torchtfm._linalg.order import interpolated_quantiles

_NORMAL_QUANTILE = statistics.NormalDist().inv_cdf((1 + tuning.SPREAD_LEVEL) / 2)
_ROUNDING = 8  # Times the data's precision.


class Units(NamedTuple):
    """Each is (d,)."""

    centre: Tensor
    spread: Tensor  # 0 for a constant series.
    is_fitted: Tensor  # Not if it is constant, or has hardly any values.

    @classmethod
    def of(cls, rows: Tensor, dims: Sequence[int], eps: float) -> Units:
        """From (T, d). What a series is too short to tell comes from its row of the last mode."""
        series, counts = rows.T.contiguous(), (~rows.isnan()).sum(0)
        centre = interpolated_quantiles(series, sent([0.5], rows))
        levels = sent([tuning.SPREAD_LEVEL, 1.0], rows)
        usual, largest = interpolated_quantiles((series - centre).abs_(), levels).T
        centre = centre[:, 0]
        least, is_long = _ROUNDING * eps * centre.abs(), counts >= tuning.LEAST_VALUES
        spread = (usual / _NORMAL_QUANTILE).where(usual > least, largest * (largest > least))
        spread = _guessed(spread.where(is_long, torch.nan), dims)
        return cls(_guessed(centre, dims), spread, is_long & (spread > 0))

    def standardized(self, rows: Tensor) -> Tensor:
        """A series that is not fitted is all gaps."""
        return (rows - self.centre).div_(self.spread.where(self.is_fitted, torch.nan))


def _guessed(values: Tensor, dims: Sequence[int]) -> Tensor:
    table = values.view(-1, dims[-1])
    for guess in (table.nanmean(0), table.nanmean()):
        table = table.where(~table.isnan(), guess)
    return table.flatten()
