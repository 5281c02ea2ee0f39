"""Makes a covariate's rows comparable, so that their slopes can be pooled."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import moved, widened
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.smoothing import interpolated


class Scaling(NamedTuple):
    """`c = (w - centre) / unit`, for a covariate w. Each tensor has a row for each of its own."""

    centre: Tensor
    unit: Tensor  # Infinite if it never moved.
    lowest: float  # Of c, in the fit.
    highest: float
    persistence: float  # The autocorrelation of c.
    levels: tuple[float, ...]  # Its values, if it has just two.
    least: float  # Of w itself.
    most: float

    @classmethod
    def fit(cls, values: Tensor) -> Scaling:
        values = widened(values)
        is_seen = ~values.isnan()
        centre = values.nanmean(-1, True)
        centre = centre.where(~centre.isnan(), centre.nanmean()).nan_to_num(0)
        # Rows of a like size are taken to share their units, and others to have their own.
        sizes = values.nan_to_num(0).abs().amax(-1, True)
        typical = lower_median(sizes.where(sizes > 0, torch.nan).flatten(), 0)[0].nan_to_num(1)
        ratios = (sizes / typical).where(sizes > 0, 1)
        unit = typical * ratios / ratios.clamp(1 / tuning.LIKE_SIZE, tuning.LIKE_SIZE)
        c = ((values - centre) / unit).nan_to_num_(0)
        spread = (c.square().sum() / is_seen.sum().clamp_min(1)).sqrt()
        spread = spread.where(spread > 1e-12, torch.inf)
        c /= spread
        pairs = (is_seen[..., 1:] & is_seen[..., :-1]).sum().clamp_min(1)
        persistence = ((c[..., 1:] * c[..., :-1]).sum() / pairs).clamp(0, 1)
        least, most = values.nan_to_num(torch.inf).min(), values.nan_to_num(-torch.inf).max()
        is_binary = ((values == least) | (values == most) | ~is_seen).all() & (least < most)
        found = torch.stack([c.min(), c.max(), persistence, least, most, is_binary])
        low, high, memory, *ends, has_two = found.nan_to_num(0, 0, 0).tolist()
        return cls(centre, unit * spread, low, high, memory, tuple(ends) if has_two else (), *ends)

    @property
    def has_moved(self) -> bool:
        return self.highest > self.lowest

    def standardized(self, values: Tensor, device: torch.device) -> Tensor:
        """c in float32, with NaN in the gaps."""
        centred = moved(widened(values), self.centre.device) - self.centre
        return (centred / self.unit).float().to(device)

    def filled(self, c: Tensor) -> Tensor:
        """A gap takes the line across it, as far as the covariate is persistent."""
        rows = c.reshape(-1, c.shape[-1])
        is_seen = ~rows.isnan()
        if is_seen.all():
            return c
        return rows.where(is_seen, self.persistence * interpolated(rows, is_seen)).view(c.shape)

    def logarithm(self, c: Tensor) -> Tensor:
        """Of a positive covariate, with the slope of c at the centre."""
        ratio = (self.unit / self.centre).float().to(c.device)
        # It goes on as a line below the lowest value seen, so that a price of zero stays finite.
        floor = ((self.least - self.centre) / self.unit).float().to(c.device)
        share = (c.maximum(floor) * ratio).clamp_min(1e-6 - 1)
        return (share.log1p() + (c - floor).clamp_max(0) * ratio) / ratio.mean()
