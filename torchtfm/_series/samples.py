"""The scatter matrices of many weighted fibre sums, in as few passes as memory allows."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchtfm._series.block import Block, end_mode
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused

# In memory a pass costs little, and smaller batches spare the allocator its page faults.
_CPU_BATCH_BYTES = 24 << 20
_ROUNDED_TIMES = 128


class Samples(NamedTuple):
    """Sample b weights the fibres of `mode` by row b of `weights`.

    If there are `shared` weights, which are on `end_mode`, then `weights` covers only the remaining
    modes, and each shared row serves an equal run of samples. That mode is summed out once a row.
    """

    mode: int
    weights: Tensor
    shared: Tensor | None = None

    @property
    def run(self) -> int:
        return 1 if self.shared is None else self.weights.shape[0] // self.shared.shape[0]


class Scatters(NamedTuple):
    """Some samples' matrices y'y. Where T is below d_k, `values` holds the smaller y instead."""

    values: Tensor  # (members, samples, d_k or T, d_k)
    is_root: bool

    def full(self) -> Tensor:
        return self.values.mT @ self.values if self.is_root else self.values

    def compact(self) -> Tensor:
        """Matrices with the same non-zero eigenvalues, as small as they can be."""
        return self.values @ self.values.mT if self.is_root else self.values

    def correlations(self) -> Scatters:
        """Rescaled, in place, to a unit diagonal. A constant row stays zero."""
        if not self.is_root:
            return Scatters(unit_diagonal(self.values), False)
        inverse = self.values.square().sum(-2, keepdim=True).rsqrt().nan_to_num_(posinf=0)
        return Scatters(self.values.mul_(inverse), True)


@fused
def unit_diagonal(matrices: Tensor) -> Tensor:
    inverse = matrices.diagonal(0, -2, -1).rsqrt().nan_to_num_(posinf=0)
    return matrices.mul_(inverse[..., None, :]).mul_(inverse[..., None])


def sample_scatters(series: Series, requests: Sequence[Samples]) -> Iterator[tuple[int, Scatters]]:
    """Each request's mode and scatters, a batch of samples at a time and in order."""
    budget = series.source.memory // 4
    if series.is_whole and series.like.is_cpu:
        budget = _CPU_BATCH_BYTES
    pending: list[Samples] = []
    held = 0
    for request in requests:
        if series.is_whole and series.n_times < series.dims[request.mode]:
            for batch in _batches(series, request, budget):
                yield batch.mode, Scatters(_apply(series.whole(), batch, {}, as_root=True), True)
            continue
        for batch in _batches(series, request, budget):
            size = _bytes(series, batch)
            if pending and held + size > budget:
                yield from _one_pass(series, pending)
                pending, held = [], 0
            pending.append(batch)
            held += size
    if pending:
        yield from _one_pass(series, pending)


def rough_scatters(series: Series, samples: Samples) -> Iterator[Tensor]:
    """A float64 series' scatters in float32, by batches. No weights are shared."""

    def terms(batch: Samples, block: Block) -> list[Tensor]:
        weights = batch.weights.float().expand(series.members, -1, -1)
        return [rough_scatter(block.x, block.center, weights, batch.mode)]

    for batch in _batches(series, samples, 2 * _CPU_BATCH_BYTES):
        yield from series.total(functools.partial(terms, batch))


@fused
def rough_scatter(x: Tensor, center: Tensor, weights: Tensor, mode: int) -> Tensor:
    slabs = (Block(slab, center).centred().float() for slab in x.split(_ROUNDED_TIMES, 1))
    scatters = (Block.already_centred(slab).scatter(weights, mode) for slab in slabs)
    return functools.reduce(Tensor.add_, scatters)


def _bytes(series: Series, samples: Samples) -> int:
    (count, fibres), size = samples.weights.shape, series.dims[samples.mode]
    rows = min(size, series.n_times) if series.is_whole else size
    return series.members * count * (size * rows + fibres) * series.like.element_size()


def _batches(series: Series, samples: Samples, budget: int) -> Iterator[Samples]:
    (mode, weights, shared), run = samples, samples.run
    n_batches = math.ceil(_bytes(series, samples) / budget)
    if n_batches == 1:
        yield samples
        return
    # Multiples of 8 fill the eigenvalue kernel's lanes and the fibre sums' tiles.
    unit = 8 if shared is None else run
    step = math.ceil(len(weights) / (n_batches * unit)) * unit
    for first in range(0, len(weights), step):
        rows = None if shared is None else shared[first // run : (first + step) // run]
        yield Samples(mode, weights[first : first + step], rows)


def _one_pass(series: Series, batches: list[Samples]) -> Iterator[tuple[int, Scatters]]:
    def terms(block: Block) -> list[Tensor]:
        contracted: dict[int, Block] = {}
        return [_apply(block, batch, contracted) for batch in batches]

    growths = [
        batch.shared.shape[0] / batch.shared.shape[1]
        for batch in batches
        if batch.shared is not None
    ]
    sums = series.total(terms, longest=series.slab_length(max(growths) / 4) if growths else None)
    for batch, values in zip(batches, sums, strict=True):
        yield batch.mode, Scatters(values, False)


def _apply(
    block: Block, samples: Samples, contracted: dict[int, Block], as_root: bool = False
) -> Tensor:
    """`contracted` lets the samples of several modes reuse one sum over an end mode."""
    (mode, weights, shared), members = samples, block.members
    if shared is not None:
        end = end_mode(block.dims, mode)
        if id(shared) not in contracted:
            contracted[id(shared)] = block.contract(shared, end)
        block, mode = contracted[id(shared)], mode - (end == 0)
        weights = weights.view(shared.shape[0], samples.run, -1)
        weights = weights if members == 1 else weights.repeat(members, 1, 1)
    values = (block.fibre_sum if as_root else block.scatter)(weights, mode)
    return values if shared is None else values.view(members, -1, *values.shape[2:])
