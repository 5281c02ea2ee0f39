"""Covariances of data with gaps, each from the times at which both of its series are seen."""

import functools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtfm._linalg.scatter import Scatter
from torchtfm._series.block import Block
from torchtfm._series.series import Series

# Each fibre has d_k x d_k sums of its own, and a pass holds this many. In memory a pass costs
# nothing, so there they stay in cache.
_MOST_SUMS, _MOST_CACHED_SUMS = 1 << 23, 1 << 18


def pairwise_covariances(series: Series, modes: Sequence[int]) -> list[Scatter]:
    """For each mode, the sum over fibres of each pair's mean product while both are seen."""
    means = {k: series.like.new_zeros(series.batch_size, *[series.dims[k]] * 2) for k in modes}
    seers = {k: torch.zeros_like(means[k]) for k in modes}  # The fibres that see each pair.
    longest = max(series.slab_length(), *(series.dims[mode] for mode in modes))
    for parts in _passes(series, modes):
        sums = series.total(functools.partial(_terms, parts=parts), longest=longest)
        for (mode, _), products, counts in zip(parts, sums[::2], sums[1::2], strict=True):
            divisors = counts.clamp_min(1)
            means[mode] += (products / divisors).sum(1)
            seers[mode] += counts.div_(divisors).sum(1)
    covariances = []
    for mode in modes:
        # Fibres that see a pair stand in for those that never do.
        coverage = seers[mode] / (series.cells // series.dims[mode])
        covariances.append(Scatter(means[mode] / coverage.where(coverage > 0, 1)))
    return covariances


def _passes(series: Series, modes: Sequence[int]) -> Iterator[list[tuple[int, range]]]:
    """The modes and fibres of each pass."""
    parts: list[tuple[int, range]] = []
    held, most = 0, _MOST_CACHED_SUMS if series.is_whole and series.like.is_cpu else _MOST_SUMS
    for mode in modes:
        fibres, each = series.cells // series.dims[mode], series.batch_size * series.dims[mode] ** 2
        step = min(max(most // each, 1), fibres)
        for first in range(0, fibres, step):
            if parts and held + step * each > most:
                yield parts
                parts, held = [], 0
            parts.append((mode, range(first, min(first + step, fibres))))
            held += step * each
    yield parts


def _terms(block: Block, parts: list[tuple[int, range]]) -> list[Tensor]:
    sums = []
    for mode, chosen in parts:
        fibres = _some_fibres(block, mode, chosen)
        observed = ~fibres.isnan()
        sums += [part.mT @ part for part in (fibres.where(observed, 0), observed.to(fibres.dtype))]
    return sums


def _some_fibres(block: Block, mode: int, chosen: range) -> Tensor:
    """(batch, fibres, times, d_k), centred. The other fibres are not copied."""
    inner = math.prod(block.dims[mode + 1 :])
    numbers = torch.arange(chosen.start, chosen.stop, device=block.x.device)

    def picked(rows: Tensor) -> Tensor:
        grid = rows.reshape(*rows.shape[:2], -1, block.dims[mode], inner).permute(0, 2, 4, 1, 3)
        return grid[:, numbers // inner, numbers % inner]

    return picked(block.x) - picked(block.center[:, None])
