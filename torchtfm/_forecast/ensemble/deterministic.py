"""What the calendar alone says of each series: level, trend, seasons and covariates' effects."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import Warp
from torchtfm._timeseries.pooling import pooled_slopes, products
from torchtfm._timeseries.seasonality.harmonics import learn_cycles
from torchtfm._timeseries.seasonality.means import (
    folded,
    interpolated,
    moving_average,
    phase_means,
    seasonal_profile,
)

_TREND_BLOCKS = 12
_DENOISING_WIDTH = 9


class Outline(NamedTuple):
    """In the z of its warp. Each tensor has a row for each series."""

    warp: Warp
    length: int  # Of the fit.
    level: Tensor  # At the middle of the fit.
    slope: Tensor
    cycles: tuple[Tensor, ...]
    effects: Tensor  # (series, covariates)
    noisiness: Tensor  # From 0 for a random walk to 1 for white noise.
    spent: float  # The means by phase that a series' cycles are worth.

    def at(self, history: History, first: int, count: int) -> Tensor:
        """Level, seasons and effects, for `count` times from the history's `first`."""
        values = self.level.expand(-1, count)
        for cycle in self.cycles:
            values = values + _continued(cycle, history.start + first, count)
        if len(history.covariates):
            values = values + self.effects @ history.covariates[:, first : first + count]
        return values

    def trend(self, history: History, first: int, count: int) -> Tensor:
        """A line up to the history's end, which then levels off: no trend lasts for ever."""
        times, reach = history.times(first, count), self.length
        ahead, known = (times - history.end).clamp_min(0).float(), times.clamp_max(history.end)
        return self.slope * (known.float() - self.length / 2 + reach * (ahead / reach).tanh())

    def departures(self, history: History) -> Tensor:
        """z less `at`, with the gaps bridged."""
        rest = self.warp.of(history.values).sub_(self.at(history, 0, history.length))
        seen = ~rest.isnan()
        if seen.all():
            return rest
        trend = self.trend(history, 0, history.length)
        return _bridged(rest - trend, seen, self.noisiness) + trend


def learn_outline(
    history: History, warp: Warp, dims: tuple[int, ...], seasons: tuple[int, ...]
) -> Outline:
    z = warp.of(history.values)
    seen, length = ~z.isnan(), history.length
    z = z.nan_to_num_(0)
    covariates = history.covariates[:, :length]
    effects = _effects(z, seen, covariates, seasons)
    z -= effects @ covariates
    whole = z
    if not seen.all():
        profile = seasonal_profile(z, seen, seasons)
        whole = profile + _bridged(z - profile, seen, _noisiness(z - profile, seen))
    cycles, spent = learn_cycles(whole, dims, seasons)
    for cycle in cycles:
        z -= _continued(cycle, 0, length)
    level = (z * seen).sum(1, True) / seen.sum(1, True).clamp_min(1)
    # Series share a rate of growth sooner than a rise in their own units.
    unit = warp.scale.float() if warp.power == 0 else torch.ones_like(level)
    slope = _slope((z - level) * unit, seen) / unit
    return Outline(warp, length, level, slope, cycles, effects, _noisiness(z, seen), spent)


def _continued(cycle: Tensor, first: int, count: int) -> Tensor:
    period = cycle.shape[1]
    phase = first % period
    if phase + count <= period:
        return cycle[:, phase : phase + count]
    return cycle.repeat(1, (phase + count) // period + 1)[:, phase : phase + count]


def _noisiness(rows: Tensor, seen: Tensor) -> Tensor:
    """A walk's squared change doubles over two steps, and that of noise stays the same."""

    def change(lag: int) -> Tensor:
        both = seen[:, lag:] & seen[:, :-lag]
        squares = (rows[:, lag:] - rows[:, :-lag]).mul_(both).square_().sum(1, True)
        return squares / both.sum(1, True)

    return (2 - change(2) / change(1)).nan_to_num(0.5).clamp(0, 1)


def _bridged(rows: Tensor, seen: Tensor, noisiness: Tensor) -> Tensor:
    """Straight lines across the gaps, from ends that are smoothed as far as they are noise."""
    rows, width = rows.where(seen, 0), min(_DENOISING_WIDTH, rows.shape[1])
    local = moving_average(rows, width) / moving_average(seen.float(), width).clamp_min(1 / width)
    return rows.where(seen, interpolated(rows.lerp(local, noisiness), seen))


def _slope(rows: Tensor, seen: Tensor) -> Tensor:
    """The mean rise from block to block, whose error is known for walks and for noise alike."""
    length = rows.shape[1]
    width = max(length // _TREND_BLOCKS, 1)
    kept = slice(length % width, None)
    is_known = folded(seen[:, kept], width).any(2)
    rises = folded(interpolated(rows, seen)[:, kept], width).mean(2).diff()
    both = (is_known[:, 1:] & is_known[:, :-1]).float()
    unit = (rises * both).square().mean().sqrt() + 1e-20
    sums = products([both, rises * both / unit])
    return pooled_slopes(sums, both.sum(1), size=1, spread=0.2) * unit / width


def _effects(rows: Tensor, seen: Tensor, covariates: Tensor, seasons: tuple[int, ...]) -> Tensor:
    """Least squares beside a trend and means by phase, with each series' memory differenced out."""
    if not len(covariates):
        return rows.new_zeros(len(rows), 0)
    length = rows.shape[1]
    line = torch.linspace(-1, 1, length, dtype=rows.dtype, device=rows.device)
    known = torch.cat([covariates, line[None]])
    always = torch.ones_like(known, dtype=torch.bool)
    for period in (1, *seasons):
        known = known - phase_means(known, always, period)
        rows = (rows - phase_means(rows, seen, period)) * seen
    both = seen[:, 1:] & seen[:, :-1]

    def fitted(memory: Tensor) -> Tensor:
        columns = [(v[..., 1:] - memory * v[..., :-1]) * both for v in (*known, rows)]
        return pooled_slopes(products(columns), both.sum(1), size=10, spread=0.3)

    rest = (rows - fitted(rows.new_zeros(len(rows), 1)) @ known) * seen
    earlier = rest[:, :-1] * both
    memory = (earlier * rest[:, 1:]).sum(1, True) / (earlier.square().sum(1, True) + 1e-20)
    return fitted(memory.clamp(0, 1))[:, :-1]
