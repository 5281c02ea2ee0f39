"""A user's series with gaps, made ready to be filled."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchtfm._timeseries.scaling import Units, units_of
from torchtfm._timeseries.seasonality.detection import Search, detect_seasons


class Gappy(NamedTuple):
    z: Tensor  # (series, T), and zero in the gaps.
    seen: Tensor
    dims: tuple[int, ...]
    seasons: tuple[int, ...]
    units: Units

    @classmethod
    def of(cls, x: Tensor, seasons: tuple[int, ...] | Search) -> Gappy:
        """From (T, d_1, ..., d_K)."""
        seasons = detect_seasons(x, seasons) if isinstance(seasons, Search) else seasons
        rows, dims = x.flatten(1).T.contiguous(), tuple(x.shape[1:])
        seen = ~rows.isnan()
        units = units_of(rows, seen, dims, seasons)
        return cls(units.of(rows), seen, dims, seasons, units)

    @property
    def period(self) -> int:
        return self.seasons[0] if self.seasons else 1

    def is_placed(self) -> Tensor:
        """(series, 1): whether something was seen in each of the rows that a series lies in."""
        seen = self.seen.any(1).view(*self.dims, 1)
        placed = seen.new_ones(seen.shape)
        for mode in range(len(self.dims)):
            placed &= seen.any([axis for axis in range(seen.ndim) if axis != mode], True)
        return placed.view(-1, 1)

    def restored(self, linear: Tensor, x: Tensor) -> Tensor:
        """`x`, with its gaps taken from a fill in linear units."""
        return x.where(~x.isnan(), self.units.values(linear).T.reshape(x.shape)).contiguous()
