"""Compares each value with those before and after it, as Hampel's (1974) filter does."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.gaps import count_by_series
from torchtfm._timeseries.screening import tuning
from torchtfm.ops._dispatch import kernel


class Packed(NamedTuple):
    """Moves each series' values to the front. Gaps drop out, and equal values in a row are one."""

    places: Tensor  # (series, T): the place of each time's value, or of the last one before it.
    times: Tensor  # The time of each place's value. The last is repeated to the end.
    size: Tensor  # (series, 1)
    holds: Tensor  # (series, 1): whether the last value has stood for long enough to be a level.

    @classmethod
    def of(cls, values: Tensor) -> Packed:
        places, times = packing(values)
        last = places[:, -1:]
        holds = count_by_series((values == values) & (places == last)) >= tuning.LEAST_TO_HOLD
        size = last + 1
        return cls(places.clamp_min_(0), times, size, holds)

    def __call__(self, rows: Tensor) -> Tensor:
        return rows.gather(1, self.times)

    def unpacked(self, rows: Tensor) -> Tensor:
        return rows.gather(1, self.places)


@kernel
def packing(values: Tensor) -> Tensor:
    """The places of `Packed`, with -1 before the first value, and its times."""
    is_first, length = ~values.isnan(), values.shape[1]
    is_first[:, 1:] &= values[:, 1:] != carried_forward(values)[:, :-1]
    places = is_first.cumsum(1) - 1
    wanted = torch.arange(length, device=values.device).minimum(places[:, -1:]).clamp_min_(0)
    return torch.stack([places, torch.searchsorted(places, wanted).clamp_max_(length - 1)])


def errors(z: Tensor, packed: Packed) -> Tensor:
    """Each packed value less the median of the three before it, or NaN."""
    rows, places = packed(z), torch.arange(z.shape[1], device=z.device)
    return (rows - _before(rows)).masked_fill_((places < 2) | (places >= packed.size), torch.nan)


@kernel
def departures(z: Tensor, packed: Packed, is_excursion: Tensor) -> Tensor:
    """How far each value lies outside the span from the level before it to the level after it.

    So a step to a level that holds is no departure. An end has one side, and its neighbour. An
    excursion is no level: the value from which it left stands in for it.
    """
    given, last = packed(z), (packed.size - 1).clamp_min(0)
    rows = carried_forward(given.masked_fill(is_excursion, torch.nan))
    before, after = _before(rows), median_of_three(rows, (-1, -2, -3))

    def nearest(end: Tensor, inwards: int) -> Tensor:
        """The next value may begin a new level, and the third may be the last sound one."""
        own, one, other = (
            rows.gather(1, (end + n * inwards).clamp_min(0).minimum(last)) for n in (0, 1, 3)
        )
        return one.where((one - own).abs() <= (other - own).abs(), other)

    before[:, :1] = nearest(0 * last, 1)
    is_last = torch.arange(z.shape[1], device=z.device) == last
    after = rows.gather(1, last).where(packed.holds, nearest(last, -1)).where(is_last, after)
    # The middle of a short plateau is as sound as its two ends.
    previous, following = _lagged(rows, 1), _lagged(rows, -1)
    after = following.where(is_excursion, after)
    low = before.minimum(after).minimum(previous.maximum(following))
    high = before.maximum(after).maximum(previous.minimum(following))
    found = given - given.clamp(low, high)
    return packed.unpacked(found * (packed.size > 2))


def excursions(rows: Tensor, is_leap: Tensor) -> Tensor:
    """The packed values between a leap outwards and one back. Long runs that recur are none."""
    series, starts = is_leap.nonzero().T
    ends = starts.roll(-1)
    left, first, back = (rows[series, at] for at in (starts - 1, starts, ends))
    is_over = (series.roll(-1) == series) & (starts < ends) & (starts >= tuning.LEAST_TO_HOLD)
    is_over &= ((back - left).abs() < (first - left).abs() / 3) & (first.abs() > left.abs())
    is_long = is_over & (ends - starts >= tuning.LEAST_TO_HOLD)
    counts = series.new_zeros(len(rows)).index_add_(0, series, is_long.long())
    is_over &= ~is_long | (counts[series] <= tuning.MOST_SLUMPS)
    edges = torch.zeros_like(rows, dtype=torch.int8)
    edges[series, starts] = is_over.char()
    edges[series, ends] -= is_over.char()
    return edges.cumsum(1) > 0


def carried_forward(rows: Tensor) -> Tensor:
    """Each gap takes the last value before it, if there is one."""
    times = torch.arange(rows.shape[-1], device=rows.device)
    return rows.gather(-1, (times * ~rows.isnan()).cummax(-1)[0])


def median_of_three(rows: Tensor, lags: tuple[int, int, int] = (-1, 0, 1)) -> Tensor:
    first, second, third = (_lagged(rows, lag) for lag in lags)
    return third.clamp(first.minimum(second), first.maximum(second))


def _before(rows: Tensor) -> Tensor:
    return median_of_three(rows, (1, 2, 3))


def _lagged(rows: Tensor, lag: int) -> Tensor:
    """The ends are repeated."""
    if not lag:
        return rows
    count = min(abs(lag), rows.shape[1])
    if lag > 0:
        return torch.cat([rows[:, :1].expand(-1, count), rows[:, :-count]], 1)
    return torch.cat([rows[:, count:], rows[:, -1:].expand(-1, count)], 1)
