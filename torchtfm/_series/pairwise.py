"""Covariances of data with gaps, each from the times at which both of its series are seen."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtfm._linalg.scatter import Scatter
from torchtfm._series.block import Block
from torchtfm._series.series import Series

_MOST_SUMS = 1 << 23  # Each fibre has d_k x d_k sums of its own, and a pass holds this many.


def pairwise_covariances(series: Series, modes: Sequence[int]) -> list[Scatter]:
    """For each mode, the sum over fibres of each pair's mean product while both are seen."""
    means = {k: series.like.new_zeros(series.members, *[series.dims[k]] * 2) for k in modes}
    seers = {k: torch.zeros_like(means[k]) for k in modes}  # The fibres that see each pair.
    longest = max(series.slab_length(), *(series.dims[mode] for mode in modes))
    for parts in _passes(series, modes):
        sums = series.total(functools.partial(_terms, parts=parts), longest=longest)
        for (mode, _), products, counts in zip(parts, sums[::2], sums[1::2], strict=True):
            means[mode] += (products / counts.clamp_min(1)).sum(1)
            seers[mode] += (counts > 0).sum(1, dtype=counts.dtype)
    covariances = []
    for mode in modes:
        # Fibres that see a pair stand in for those that never do.
        coverage = seers[mode] / (series.cells // series.dims[mode])
        covariances.append(Scatter(means[mode] / coverage.where(coverage > 0, 1)))
    return covariances


def _passes(series: Series, modes: Sequence[int]) -> Iterator[list[tuple[int, slice]]]:
    """The modes and fibres of each pass."""
    parts: list[tuple[int, slice]] = []
    held = 0
    for mode in modes:
        fibres, each = series.cells // series.dims[mode], series.members * series.dims[mode] ** 2
        step = min(max(_MOST_SUMS // each, 1), fibres)
        for first in range(0, fibres, step):
            if parts and held + step * each > _MOST_SUMS:
                yield parts
                parts, held = [], 0
            parts.append((mode, slice(first, first + step)))
            held += step * each
    yield parts


def _terms(block: Block, parts: list[tuple[int, slice]]) -> list[Tensor]:
    sums = []
    for mode, chosen in parts:
        fibres = block.fibres(mode)[:, :, chosen].transpose(1, 2)
        seen = ~fibres.isnan()
        sums += [part.mT @ part for part in (fibres.where(seen, 0), seen.to(fibres.dtype))]
    return sums
