"""Seasonal means of a `Series`, which may be a batch, on disk or in several processes."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._base.offsets import Offset
from torchtfm._calendar.phases import Phases
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.survey import Survey
from torchtfm._timeseries import tuning

_BACKFITS = 4  # Rounds of backfitting, for periods that are no multiples of each other.


def means_at(
    means: Sequence[Tensor], phases: Phases, first: Offset, count: int, axis: int = 1
) -> Tensor:
    """The sum of each season's means, whose phases run along `axis`, at `count` times on.

    With a `first` time for each member, the means are (1 or members, phases, d_1, ..., d_K).
    """
    parts = []
    for season, period in zip(means, phases.periods, strict=True):
        places = phases.at(period, season.shape[axis], first, count, season)
        if places.ndim == 1:
            parts.append(season.index_select(axis, places))
        else:
            parts.append(
                season[torch.arange(season.shape[0], device=season.device)[:, None], places]
            )
    return sum(parts[1:], parts[0])


def deseasonalized(
    raw: Series, means: Sequence[Tensor], phases: Phases, offset: Offset = 0
) -> Series:
    """Each of `means` is (batch, phases, d_1, ..., d_K). The series starts at `offset`."""
    if not means:
        return raw
    source, start = raw.source, raw.source.offset + offset

    def read(begin: int, end: int) -> Tensor:
        return source.read(begin, end) - means_at(means, phases, start + begin, end - begin)

    if source.block_length is None:
        return Series(source.holding(read(0, source.length)), None, raw.progress)
    return Series(dataclasses.replace(source, read=read), None, raw.progress)


def fit_seasonal_means(raw: Series, found: Survey, seasons: Sequence[float]) -> tuple[Tensor, ...]:
    """Each period's means of what the mean and the other seasons leave.

    Where each period is a multiple of the last, one round gives least squares.
    """
    is_nested = all(b % a == 0 for a, b in itertools.pairwise(seasons))
    means: dict[float, Tensor] = {}
    for period in list(seasons) * (1 if is_nested else _BACKFITS):
        others = {other: season for other, season in means.items() if other != period}
        means[period] = _phase_means(raw, found.mean, others, period)
    return tuple(means.values())


def _phase_means(raw: Series, mean: Tensor, others: dict[float, Tensor], period: float) -> Tensor:
    size, phases = int(period), Phases(tuple(others))
    if period % 1:
        size = max(size, min(tuning.FRACTIONAL_PHASES, raw.n_times // tuning.TIMES_PER_PHASE))

    def terms(block: Block) -> list[Tensor]:
        start, length = raw.source.offset + block.start, block.x.shape[1]
        rest = block.x - mean[:, None]
        rest = rest - means_at([*others.values()], phases, start, length) if others else rest
        parts = rest.nan_to_num(0) / raw.n_times, (~rest.isnan()).to(rest.dtype)
        if period % 1 or phases.shifts(start, length) is not None:
            places = phases.at(period, size, start, length, rest)
            empty = rest.new_zeros(len(rest), size, *raw.dims)
            return [empty.index_add(1, places, part) for part in parts]
        before = start % size
        padding = [0, 0] * len(raw.dims) + [before, -(before + length) % size]
        return [torch.constant_pad_nd(v, padding).unflatten(1, (-1, size)).sum(1) for v in parts]

    sums, counts = raw.total(terms, longest=max(raw.slab_length(), size))
    return sums * (raw.n_times / counts.clamp_min(1))
