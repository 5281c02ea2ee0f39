"""Means by phase, as sums over time, and a series without them."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.survey import Survey

_BACKFITS = 4


def cycles_at(cycles: Sequence[Tensor], first: int, count: int, axis: int = 1) -> Tensor:
    """The sum of cycles, whose phases run along `axis`, at `count` times from `first`."""
    times = torch.arange(count, device=cycles[0].device) + first
    parts = [cycle.index_select(axis, times % cycle.shape[axis]) for cycle in cycles]
    return sum(parts[1:], parts[0])


def without_cycles(raw: Series, cycles: Sequence[Tensor], offset: int = 0) -> Series:
    """Each cycle is (members, period, d_1, ..., d_K). The series starts at the time `offset`."""
    if not cycles:
        return raw
    source, start = raw.source, raw.source.offset + offset

    def read(begin: int, end: int) -> Tensor:
        return source.read(begin, end) - cycles_at(cycles, start + begin, end - begin)

    if source.block_length is None:
        return Series(source.holding(read(0, source.length)), None, raw.progress)
    return Series(dataclasses.replace(source, read=read), None, raw.progress)


def phase_cycles(raw: Series, found: Survey, seasons: Sequence[int]) -> tuple[Tensor, ...]:
    """The means by phase of what the mean and the other seasons leave.

    Where each period is a multiple of the last, one round gives least squares.
    """
    is_nested = all(b % a == 0 for a, b in itertools.pairwise(seasons))
    cycles: dict[int, Tensor] = {}
    for period in list(seasons) * (1 if is_nested else _BACKFITS):
        others = [cycle for other, cycle in cycles.items() if other != period]
        cycles[period] = _phase_means(raw, found.mean, others, period)
    return tuple(cycles.values())


def _phase_means(raw: Series, mean: Tensor, others: Sequence[Tensor], period: int) -> Tensor:
    def terms(block: Block) -> list[Tensor]:
        start, length = raw.source.offset + block.start, block.x.shape[1]
        rest = block.x - mean[:, None]
        rest = rest - cycles_at(others, start, length) if others else rest
        before = start % period
        padding = [0, 0] * len(raw.dims) + [before, -(before + length) % period]
        parts = rest.nan_to_num(0) / raw.n_times, (~rest.isnan()).to(rest.dtype)
        return [torch.constant_pad_nd(v, padding).unflatten(1, (-1, period)).sum(1) for v in parts]

    sums, counts = raw.total(terms, longest=max(raw.slab_length(), period))
    return sums * (raw.n_times / counts.clamp_min(1))
