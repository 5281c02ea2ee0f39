"""A series with gaps, as a transformed matrix and a mask."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._impute import tuning
from torchtfm._series.normalize import row_effects
from torchtfm._timeseries.box_cox import RescaledBoxCox


class MaskedPanel(NamedTuple):
    z: Tensor  # (series, T), and zero in the gaps.
    observed: Tensor
    dims: tuple[int, ...]
    seasons: tuple[int, ...]
    box_cox: RescaledBoxCox

    @classmethod
    def of(cls, x: Tensor, seasons: tuple[int, ...]) -> MaskedPanel:
        """From (T, d_1, ..., d_K)."""
        rows, dims = x.flatten(1).T.contiguous(), tuple(x.shape[1:])
        observed = ~rows.isnan()
        has_few_cycles = seasons and len(x) < tuning.LEAST_FOLDED_CYCLES * seasons[0]
        box_cox = RescaledBoxCox.fit(rows, observed, dims, () if has_few_cycles else seasons)
        if has_few_cycles and len(dims) > 1:
            box_cox = box_cox._replace(scale=_drawn_to_rows(box_cox.scale, dims))
        return cls(box_cox.forward(rows), observed, dims, seasons, box_cox)

    @property
    def period(self) -> int:
        return self.seasons[0] if self.seasons else 1

    def is_placed(self) -> Tensor:
        """(series, 1): whether something was seen in each of the rows that a series lies in."""
        observed = self.observed.any(1).view(*self.dims, 1)
        placed = observed.new_ones(observed.shape)
        for mode in range(len(self.dims)):
            placed &= observed.any([axis for axis in range(observed.ndim) if axis != mode], True)
        return placed.view(-1, 1)


def _drawn_to_rows(scale: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Towards a product of one factor for each mode, which keeps a shared peak of low rank.

    Over few cycles, a series' own scale depends on which of its peaks happen to be seen.
    """
    logs = scale.where(scale > 0, torch.nan).log().view(1, *dims)
    excess = (logs - row_effects(logs)).clamp(-tuning.CHANCE_LOG_SCALE, tuning.CHANCE_LOG_SCALE)
    return (logs - excess).exp().nan_to_num(0).view(-1, 1)
