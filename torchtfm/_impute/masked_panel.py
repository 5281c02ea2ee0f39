"""A series with gaps, as a transformed matrix and a mask."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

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
        box_cox = RescaledBoxCox.fit(rows, observed, dims, seasons)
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
