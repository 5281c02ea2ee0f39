"""The network's inputs. Stored models rely on these definitions and on their order.

Most say how far some simple forecast lies from the linear one, in the latter's standard errors.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries.smoothing import trailing_means

_CYCLES = 7  # The same phase of as many earlier cycles is compared.
_LEAST_DAY = 8  # Steps that stand in for a cycle, where the season is shorter or there is none.


class Situation(NamedTuple):
    """A panel in each series' own scale. What is known in advance reaches past the values."""

    values: Tensor  # (series, T), with the gaps interpolated.
    usual: Tensor  # (series, T or more): the level and the seasons.
    zero: Tensor  # (series, 1): where zero lies.
    drivers: tuple[Tensor, ...]  # (series or modes, T or more): the effects, then the covariates.
    dims: tuple[int, ...]
    seasons: tuple[int, ...]
    start: int | Tensor  # A batch of windows has one each, and its axis leads.


class Queries(NamedTuple):
    """Linear forecasts that are to be corrected. Each tensor has one entry for each."""

    series: Tensor
    origin: Tensor  # The last time that is known.
    step: Tensor
    mean: Tensor
    scale: Tensor


def context_length(seasons: tuple[int, ...]) -> int:
    return max(16 * _day(seasons), 4 * max(seasons[:2], default=0))


def features(
    situation: Situation, queries: Queries, identity: Tensor, phases: tuple[int, ...], present: int
) -> Tensor:
    """(queries, inputs). Nothing after a query's origin is read, unless it is known in advance."""
    reader = _Reader(situation, queries)
    groups = reader.recent(), reader.same_phase(phases), reader.panel(), reader.drivers()
    columns = torch.broadcast_tensors(*itertools.chain(*groups), *reader.clock(phases, present))
    found = torch.stack(columns, -1).nan_to_num_(0).clamp_(-6, 6)
    return torch.cat([found, identity[queries.series].expand(*found.shape[:-1], -1)], -1)


def _day(seasons: tuple[int, ...]) -> int:
    return seasons[0] if seasons and seasons[0] >= 5 else _LEAST_DAY


def _asinh(values: Tensor) -> Tensor:
    """PyTorch's own is ten times as slow on a CPU, where it makes no use of vectors."""
    if values.requires_grad or not values.is_cpu:
        return values.asinh()
    return values.square().add_(1).sqrt_().add_(values.abs()).log_().copysign_(values)


class _Reader:
    def __init__(self, situation: Situation, queries: Queries) -> None:
        self.situation, self.day = situation, _day(situation.seasons)
        self.series, self.origin, self.step, self.mean, self.scale = queries
        self.target, self.values = self.origin + self.step, situation.values
        # `torch.unravel_index` would import SymPy, which takes longer than a small fit.
        dims = situation.dims
        self.places = [self.series // math.prod(dims[k + 1 :]) % n for k, n in enumerate(dims)]
        self.rest = self.values - situation.usual[..., : self.values.shape[-1]]
        self.usual = self.at(situation.usual, self.target)

    def recent(self) -> Iterator[Tensor]:
        day, origin, values, rest = self.day, self.origin, self.values, self.rest
        for window in (1, 2, 4, math.ceil(day / 3), day, 4 * day, 16 * day):
            yield self.apart(self.usual + self.latest(rest, window))
        yield from map(self.apart, (self.usual, self.latest(values, 1), self.latest(values, day)))
        for lag in (1, 3):
            yield self.relative(self.at(rest, origin) - self.at(rest, origin - lag))
        changes = rest.diff(prepend=rest[..., :1]).abs_()
        for window in (3, math.ceil(day / 2), 2 * day, 16 * day):
            yield (self.latest(changes, window) / self.scale + 0.02).log()
        departures = (rest - trailing_means(rest, 4 * day)).abs_()
        for window in (day, 8 * day):
            yield (self.latest(departures, window) / self.scale + 0.02).log()
        size = self.latest((values - trailing_means(values, 4 * day)).abs_(), 8 * day) + 1e-3
        level = self.latest(values, 8 * day)
        yield from (_asinh((v - level) / size) for v in (self.mean, self.latest(values, 1)))
        yield (self.scale / size).log()
        yield self.relative(self.mean - self.situation.zero[self.series, 0])
        yield self.latest(((values - self.situation.zero).abs() < 1e-4).float(), day)
        yield self.relative(self.at(self.situation.usual, self.target - 1) - self.usual)

    def same_phase(self, periods: tuple[int, ...]) -> Iterator[Tensor]:
        for period, count in zip(periods or (1,), (_CYCLES, 3), strict=False):
            last = self.same_time(period)
            earlier = torch.stack([self.at(self.values, last - k * period) for k in range(count)])
            ordered = earlier.sort(0)[0]
            yield from map(self.apart, (*earlier[:2], ordered[0], ordered[count // 2], ordered[-1]))
            rests = torch.stack([self.at(self.rest, last - k * period) for k in range(count)])
            yield from (self.apart(self.usual + rest) for rest in (rests[0], rests.mean(0)))
            yield ((rests - rests.mean(0)).abs().mean(0) / self.scale + 0.02).log()
            for window in (1, math.ceil(self.day / 4)):
                means = trailing_means(self.values, window)
                rise = self.at(means, self.origin) - self.at(means, self.origin - period)
                yield self.apart(earlier[0] + rise)

    def panel(self) -> Iterator[Tensor]:
        """What the other series have just done: all of them, and those of the same rows."""
        dims = self.situation.dims
        news = (self.rest - trailing_means(self.rest, 4 * self.day)).unflatten(-2, dims)
        modes = [mode for mode, size in enumerate(dims, -len(dims) - 1) if size > 1][:3]
        for mode in modes:
            rows = news.mean(mode, True)
            sizes = news.diff(prepend=news[..., :1]).abs_().mean(mode, True)
            for window in (1, 4, self.day):
                yield self.relative(self.latest(rows, window))
            yield (self.latest(sizes, 4) / self.scale + 0.02).log()

    def clock(self, periods: tuple[int, ...], present: int) -> Iterator[Tensor]:
        start = self.situation.start
        start = start[..., 0] if isinstance(start, Tensor) else start
        yield self.step.float().log()
        for period in periods[:1]:
            yield ((self.origin + start - present) % period == 0).float()
        for period in periods:
            for times, harmonics in ((self.target, 3), (self.origin, 1)):
                angle = ((times + start) % period).float() * (2 * math.pi / period)
                for harmonic in range(1, harmonics + 1):
                    yield from ((harmonic * angle).cos(), (harmonic * angle).sin())

    def drivers(self) -> Iterator[Tensor]:
        for place, driver in enumerate(self.situation.drivers):
            now, level = self.at(driver, self.target), trailing_means(driver, self.day)
            before = self.at(driver, self.origin), self.at(driver, self.same_time(self.day))
            earlier = *before, self.at(level, self.origin), self.at(level, self.target)
            changes = [now - value for value in earlier]
            yield from changes if place else map(self.relative, changes)
            yield now if place else self.relative(now)
            # How the rest has lately moved with it, for an effect that drifts.
            own = self.by_mode((driver - level)[..., : self.values.shape[-1]]).reshape_as(self.rest)
            products = (self.rest - trailing_means(self.rest, self.day)).mul_(own)
            window = 16 * self.day
            slope = self.latest(products, window) / (self.latest(own.square(), window) + 1e-3)
            yield from (self.relative(slope * change) for change in changes[1:3])

    def at(self, rows: Tensor, times: Tensor) -> Tensor:
        """From (series, times), or from (d_1 or 1, ..., d_K or 1, times) with no copy."""
        if rows.shape[:-1] == self.values.shape[:-1]:
            return rows[..., self.series, times.clamp_min(0)]
        cells: Any = ..., *self.places, times.clamp_min(0)
        return self.by_mode(rows)[cells]

    def by_mode(self, shared: Tensor) -> Tensor:
        return shared.expand(*self.values.shape[:-2], *self.situation.dims, -1)

    def latest(self, rows: Tensor, window: int) -> Tensor:
        return self.at(trailing_means(rows, window) if window > 1 else rows, self.origin)

    def same_time(self, period: int) -> Tensor:
        """The last known time that has the target's phase."""
        return self.origin - (-self.step % period)

    def relative(self, change: Tensor) -> Tensor:
        return _asinh(change / self.scale)

    def apart(self, forecast: Tensor) -> Tensor:
        return self.relative(forecast - self.mean)
