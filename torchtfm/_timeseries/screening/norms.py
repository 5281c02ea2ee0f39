"""What is usual for each series, by statistics that a few wild values cannot move."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.order import lower_median, row_quantiles
from torchtfm._timeseries.lumpy import is_whole
from torchtfm._timeseries.screening import tuning
from torchtfm._timeseries.screening.neighbours import (
    Packed,
    carried_forward,
    departures,
    errors,
    excursions,
)
from torchtfm._timeseries.screening.scale import LogScale
from torchtfm._timeseries.seasonality.means import repeated
from torchtfm._timeseries.smoothing import interpolated, moving_average


class Norms(NamedTuple):
    """Each tensor but the last has a row for each series."""

    scale: LogScale
    profile: Tensor  # The seasonal medians of z.
    spread: Tensor  # The size of a large but usual error in z.
    low_spread: Tensor  # That of the values themselves, in knees, where the series is low.
    limit: Tensor  # (): the departure, in spreads, beyond which a value is suspect.

    @classmethod
    def fit(
        cls, scale: LogScale, values: Tensor, z: Tensor, packed: Packed, seasons: tuple[int, ...]
    ) -> Norms:
        profile = _profile(z, seasons)
        found, levels = errors(z - repeated(profile, z.shape[1]), packed), packed(z)
        # In its own sample, a median of a few cycles fits too well.
        allowance = 1 + profile.shape[1] / z.shape[1]
        least = (tuning.LEAST_SPREAD * scale.usual.diff()).maximum(_rounding(values, scale))
        spread = (_spread(found.abs()) * allowance).maximum(least)
        low = scale.in_knees(levels, found).abs_().where(levels - found <= scale.low, torch.nan)
        low_spread = row_quantiles(low, (tuning.SPREAD_LEVEL,), spared=1).nan_to_num_(0) * allowance
        tail = row_quantiles(found.abs_().div_(spread).view(1, -1), (tuning.TAIL_LEVEL,))[0, 0]
        heaviness = (tail.nan_to_num(0) / tuning.NORMAL_TAIL).clamp(1, tuning.HEAVIEST_TAIL)
        return cls(scale, profile, spread, low_spread, tuning.LIMIT * heaviness)

    def deseasonalized(self, z: Tensor, start: int | Tensor) -> Tensor:
        return z - repeated(self.profile, z.shape[-1], start)

    def is_calm(self, values: Tensor, start: int | Tensor) -> Tensor:
        """(..., series, 1): whether a row surely holds no wild value and no break.

        No departure exceeds the larger step beside it, and a break must leave the usual span.
        """
        z, margin = self.scale.z(values), self.limit * self.spread
        rest, steps = self.deseasonalized(z, start), z.diff()
        if not steps.abs().amin() > 0:  # Gaps drop out, and equal values in a row are one.
            z, levels = carried_forward(z), carried_forward(values)
            is_held = torch.constant_pad_nd(levels.diff() == 0, [1, 0])
            rest, steps = carried_forward(rest.masked_fill_(is_held, torch.nan)), z.diff()
        plain, seasonal = (s.abs_().nan_to_num_(0).amax(-1, True) for s in (steps, rest.diff()))
        is_calm = plain.minimum(seasonal.where(plain < tuning.LEAST_LEAP, plain)) < margin
        low, high = z.nan_to_num_(0).aminmax(dim=-1, keepdim=True)
        is_calm &= ~(self.scale.is_far_out(low) | self.scale.is_far_out(high))
        first, last = torch.split(self.scale.usual, 1, 1)
        return is_calm & (low > first - margin) & (high < last + margin)

    def departures(self, z: Tensor, packed: Packed, start: int) -> Tensor:
        """In spreads, and NaN in a gap. A peak that is a step late, or never comes, is none."""
        is_excursion = self._excursions(packed(z))
        found = departures(self.deseasonalized(z, start), packed, is_excursion)
        if self.profile.shape[1] > 1:
            plain = departures(z, packed, is_excursion)
            found = found.clamp(plain.clamp_max(0), plain.clamp_min(0))
        return found.div_(self.spread).masked_fill_(z.isnan(), torch.nan)

    def is_far_out(self, z: Tensor) -> Tensor:
        return self.scale.is_far_out(z) & ~self.is_in_tail(z)

    def is_in_tail(self, z: Tensor) -> Tensor:
        """Noise that is large on the log scale goes far above the range, on the data's own."""
        top = self.scale.usual[:, 1:]
        return (z > top) & (z < top + tuning.LOG_TAIL * self.spread)

    def is_within_noise(self, z: Tensor, departures: Tensor, factor: float = 1) -> Tensor:
        """Noise that does not fall with the level would look wild on a log scale, near zero."""
        sizes = self.scale.in_knees(z, departures * self.spread).abs_()
        return sizes < factor * tuning.LINEAR_LIMIT * self.low_spread

    def _excursions(self, rows: Tensor) -> Tensor:
        steps = rows.diff(prepend=rows[:, :1]).div_(self.spread)
        is_leap = steps.abs() > self.limit.maximum(tuning.LEAST_LEAP / self.spread)
        if not is_leap.any():
            return is_leap
        return excursions(rows, is_leap & ~self.is_within_noise(rows, steps))


def _rounding(values: Tensor, scale: LogScale) -> Tensor:
    """A whole number cannot err by less than 1, nor any by less than its last digits."""
    step = (is_whole(values) / (scale.knee * scale.centre.cosh())).asinh().float()
    return step.clamp_min(100 * torch.finfo(values.dtype).eps)


def _profile(z: Tensor, seasons: tuple[int, ...]) -> Tensor:
    """Of the longest season that holds the first, and has enough cycles."""
    length = z.shape[1]
    periods = [p for p in seasons if tuning.LEAST_CYCLES * p <= length and not p % seasons[0]]
    if not periods:
        return torch.zeros_like(z[:, :1])
    period = periods[-1]

    def cycles(rows: Tensor) -> Tensor:
        return torch.constant_pad_nd(rows, [0, -length % period], torch.nan).view(
            len(z), -1, period
        )

    levels = lower_median(cycles(z), 2)[..., 0]
    levels = interpolated(levels, ~levels.isnan())[..., None].expand(-1, -1, period).flatten(1)
    rest = z - moving_average(levels, period)[:, :length]
    return lower_median(cycles(rest), 1)[:, 0].nan_to_num_(0)


def _spread(sizes: Tensor) -> Tensor:
    """One that rests on few errors is drawn up to the panel's, and widened for its doubt."""
    count = (~sizes.isnan()).sum(1, True).float()
    own = row_quantiles(sizes, (tuning.SPREAD_LEVEL,), spared=2).clamp_max(tuning.LARGEST_SPREAD)
    own = own.where(count >= tuning.LEAST_ERRORS, torch.nan)
    panel = lower_median(own, 0)
    share = count / (count + tuning.PRIOR_VALUES)
    blend = own.where(~own.isnan(), panel).lerp(panel, 1 - share)
    doubt = 1 + tuning.PRIOR_VALUES / count.sum() + tuning.OWN_DOUBT / (count + tuning.OWN_DOUBT)
    return (torch.fmax(own, blend) * doubt).nan_to_num_(
        tuning.LARGEST_SPREAD, tuning.LARGEST_SPREAD
    )
