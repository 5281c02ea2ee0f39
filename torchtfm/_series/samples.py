"""The scatter matrices of many weighted fibre sums, in as few passes as memory allows."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._linalg.modes import rowwise_kron
from torchtfm._linalg.scatter import is_wide
from torchtfm._series.block import Block, end_mode
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused

# In memory a pass costs little, and smaller batches spare the allocator its page faults.
_CPU_BATCH_BYTES = 24 << 20
_ROUNDED_TIMES = 128
# The more fibres, the rarer are equal samples, and so the more work each must save.
_MOST_REPEATING_FIBRES = 64
_LEAST_MULTIPLY_ADDS_PER_FIBRE = 20_000


class Samples(NamedTuple):
    """Sample b weights the fibres of `mode` by row b of `weights`.

    If there are `shared` weights, which are on `end_mode`, then `weights` covers only the remaining
    modes, and each shared row serves an equal run of samples. That mode is summed out once a row.
    If there are `repeats`, sample b stands for so many equal ones.
    """

    mode: int
    weights: Tensor
    shared: Tensor | None = None
    repeats: NDArray[Any] | None = None

    @property
    def run(self) -> int:
        return 1 if self.shared is None else self.weights.shape[0] // self.shared.shape[0]

    def only(self, rows: slice | list[int]) -> Samples:
        """Some of them. Shared weights can be cut only by a slice of whole runs."""
        shared, repeats = self.shared, None if self.repeats is None else self.repeats[rows]
        if shared is not None:
            assert isinstance(rows, slice)
            shared = shared[rows.start // self.run : rows.stop // self.run]
        return Samples(self.mode, self.weights[rows], shared, repeats)

    def whole_weights(self, dims: tuple[int, ...], rows: Tensor) -> Tensor:
        """Over all fibres, for a tensor of sample numbers."""
        if self.shared is None:
            return self.weights[rows]
        parts = [self.shared[rows // self.run], self.weights[rows]]
        return rowwise_kron(parts[::-1] if end_mode(dims, self.mode) else parts)


def may_repeat(series: Series, mode: int) -> bool:
    """Whether it is worth looking for equal samples."""
    size, times = series.dims[mode], series.source.total_length
    fibres, work = series.cells // size, series.batch_size * times * size * min(size, times) / 2
    return fibres <= min(_MOST_REPEATING_FIBRES, work / _LEAST_MULTIPLY_ADDS_PER_FIBRE)


def distinct(series: Series, samples: Samples) -> Samples:
    """Each sample once, in the order of first appearance, where that saves work."""
    if not may_repeat(series, samples.mode):
        return samples
    numbers = torch.arange(len(samples.weights), device=samples.weights.device)
    weights = samples.whole_weights(series.dims, numbers)
    first_seen: dict[bytes, int] = {}
    rows = series.decide(weights)
    repeats = Counter(first_seen.setdefault(row.tobytes(), b) for b, row in enumerate(rows))
    kept = weights[series.tensor(np.array(list(repeats)))]
    return Samples(samples.mode, kept, repeats=np.array(list(repeats.values())))


def come_as_rows(series: Series, mode: int) -> bool:
    """Whether a mode's samples are the (T, d_k) sums y, and not y'y."""
    size = series.dims[mode]
    return series.n_times < size and (series.is_whole or is_wide(series.n_times, size))


def fit_at_once(series: Series, requests: Sequence[Samples]) -> bool:
    """Whether each request's scatters can come from one call on the whole series."""
    return (
        series.is_whole
        and all(one.repeats is None and _bytes(series, one) <= _CPU_BATCH_BYTES for one in requests)
        and (_longest(series, requests) or math.inf) >= series.n_times
    )


def sample_scatters(
    series: Series, requests: Sequence[Samples]
) -> Iterator[tuple[Samples, Tensor]]:
    """A batch of samples at a time and in order, with its (batch, samples, d_k or T, d_k)."""
    budget = series.source.memory // 4
    if series.is_whole and series.like.is_cpu:
        budget = _CPU_BATCH_BYTES
    pending: list[Samples] = []
    held = 0
    for request in requests:
        for batch in _batches(series, request, budget):
            if come_as_rows(series, request.mode):
                yield batch, sample_rows(series, batch)
                continue
            size = _bytes(series, batch)
            if pending and held + size > budget:
                yield from _one_pass(series, pending)
                pending, held = [], 0
            pending.append(batch)
            held += size
    if pending:
        yield from _one_pass(series, pending)


def sample_rows(series: Series, samples: Samples) -> Tensor:
    """The sums themselves, (batch, samples, T, d_k), in a pass of their own."""

    def sums(block: Block) -> Tensor:
        return _apply(block, samples, {}, as_rows=True).transpose(1, 2)

    return series.gathered(sums).transpose(1, 2)


def rough_scatters(series: Series, samples: Samples) -> Iterator[Tensor]:
    """A float64 series' scatters in float32, by batches. No weights are shared."""

    def terms(batch: Samples, block: Block) -> list[Tensor]:
        weights = batch.weights.float().expand(series.batch_size, -1, -1)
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
    rows = series.n_times if come_as_rows(series, samples.mode) else size
    return series.batch_size * count * (size * rows + fibres) * series.like.element_size()


def _batches(series: Series, samples: Samples, budget: int) -> list[Samples]:
    n_batches, count = math.ceil(_bytes(series, samples) / budget), len(samples.weights)
    if n_batches == 1:
        return [samples]
    # Whole runs, or else enough to fill the eigenvalue kernel's lanes and the fibre sums' tiles.
    unit = samples.run if samples.shared is not None else 8 if 2 * n_batches <= count else 4
    step = math.ceil(count / (n_batches * unit)) * unit
    return [samples.only(slice(first, first + step)) for first in range(0, count, step)]


def _one_pass(series: Series, batches: list[Samples]) -> Iterator[tuple[Samples, Tensor]]:
    def terms(block: Block) -> list[Tensor]:
        contracted: dict[int, Block] = {}
        return [_apply(block, batch, contracted) for batch in batches]

    sums = series.total(terms, longest=_longest(series, batches))
    return zip(batches, sums, strict=True)


def _longest(series: Series, batches: Sequence[Samples]) -> int | None:
    """The time points whose sums under any shared weights may be held at once."""
    growths = [len(one.shared) / one.shared.shape[1] for one in batches if one.shared is not None]
    return series.slab_length(max(growths) / 4) if growths else None


def _apply(
    block: Block, samples: Samples, contracted: dict[int, Block], as_rows: bool = False
) -> Tensor:
    inner, weights, mode = laid_out(block, samples, contracted)
    values = (inner.fibre_sum if as_rows else inner.scatter)(weights, mode)
    return values if inner is block else values.view(block.batch_size, -1, *values.shape[2:])


def laid_out(
    block: Block, samples: Samples, contracted: dict[int, Block]
) -> tuple[Block, Tensor, int]:
    """The block, weights and mode for the hot loop, where each shared row makes a member.

    `contracted` lets the samples of several modes reuse one sum over an end mode.
    """
    (mode, weights, shared, _), members = samples, block.batch_size
    if shared is None:
        return block, weights, mode
    end = end_mode(block.dims, mode)
    if id(shared) not in contracted:
        contracted[id(shared)] = block.contract(shared, end)
    weights = weights.view(shared.shape[0], samples.run, -1)
    weights = weights if members == 1 else weights.repeat(members, 1, 1)
    return contracted[id(shared)], weights, mode - (end == 0)
