"""A stretch of a user's series, with its place in time."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class History(NamedTuple):
    values: Tensor  # (series, T) in the user's dtype, with NaN in the gaps.
    start: int  # The steps from the first time point of the fit.
    covariates: Tensor  # (count, T or more), from the same start.

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def end(self) -> int:
        return self.start + self.length

    def first(self, length: int) -> History:
        return self._replace(values=self.values[:, :length])

    def last(self, length: int) -> History:
        skipped = max(self.length - length, 0)
        return History(self.values[:, skipped:], self.start + skipped, self.covariates[:, skipped:])

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Each series' lowest and highest value, (series, 1). For one never seen, they cross."""
        lowest = self.values.nan_to_num(torch.inf).amin(1, True)
        return lowest, self.values.nan_to_num(-torch.inf).amax(1, True)

    def is_whole(self) -> Tensor:
        """(series, 1): whether a series holds only whole numbers."""
        return (self.values.frac().nan_to_num_(0) == 0).all(1, True)

    def times(self, first: int, count: int) -> Tensor:
        return torch.arange(first, first + count, device=self.values.device) + self.start
