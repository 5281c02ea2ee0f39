"""The scatter matrices of many weighted fibre sums, in as few passes as memory allows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from torchtfm._linalg import rowwise_kron
from torchtfm._series.block import Block, end_mode
from torchtfm._series.series import Series

# In memory a pass costs little, and smaller batches spare the allocator its page faults.
_CPU_BATCH_BYTES = 16 << 20


class Samples(NamedTuple):
    """Sample b weights the fibres of `mode` by the Kronecker product of each part's row b.

    If `run` is above 1, there is a part for each other mode, and each `run` samples in a row share
    their weights on `end_mode`. That mode is then summed out once for them all.
    """

    mode: int
    parts: Sequence[Tensor]
    run: int = 1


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
        values = self.values
        variances = values.square().sum(-2) if self.is_root else values.diagonal(0, -2, -1)
        inverse = variances.rsqrt().where(variances > 0, 0)
        values.mul_(inverse[..., None, :])
        return Scatters(values if self.is_root else values.mul_(inverse[..., None]), self.is_root)


def sample_scatters(series: Series, requests: Sequence[Samples]) -> Iterator[tuple[int, Scatters]]:
    """Each request's mode and scatters, a batch of samples at a time and in order."""
    budget = series.source.memory // 4
    if series.is_whole and series.like.is_cpu:
        budget = _CPU_BATCH_BYTES
    pending: list[Samples] = []
    for request in requests:
        if series.is_whole and series.n_times < series.dims[request.mode]:
            for batch in _batches(series, request, budget):
                yield batch.mode, Scatters(_apply(series.whole(), batch, as_root=True), True)
            continue
        for batch in _batches(series, request, budget):
            if pending and sum(_bytes(series, one) for one in [*pending, batch]) > budget:
                yield from _one_pass(series, pending)
                pending = []
            pending.append(batch)
    if pending:
        yield from _one_pass(series, pending)


def _bytes(series: Series, samples: Samples) -> int:
    size = series.dims[samples.mode]
    rows = min(size, series.n_times) if series.is_whole else size
    each = size * rows + series.cells // size // samples.run
    return series.members * len(samples.parts[0]) * each * series.like.element_size()


def _batches(series: Series, samples: Samples, budget: int) -> Iterator[Samples]:
    count = len(samples.parts[0])
    # Multiples of 16 fill the eigenvalue kernel's lanes and the fibre sums' tiles.
    unit = samples.run if samples.run > 1 else 16
    n_batches = -(-_bytes(series, samples) // budget)
    step = -(-count // (n_batches * unit)) * unit
    for first in range(0, count, step):
        yield samples._replace(parts=[part[first : first + step] for part in samples.parts])


def _one_pass(series: Series, batches: list[Samples]) -> Iterator[tuple[int, Scatters]]:
    shared = [batch for batch in batches if batch.run > 1]
    growths = [len(b.parts[0]) / b.run / series.dims[end_mode(series.dims, b.mode)] for b in shared]
    longest = series.slab_length(max(growths) / 4) if shared else None
    sums = series.total(lambda block: [_apply(block, batch) for batch in batches], longest=longest)
    for batch, values in zip(batches, sums, strict=True):
        yield batch.mode, Scatters(values, False)


def _apply(block: Block, samples: Samples, as_root: bool = False) -> Tensor:
    mode, parts, run = samples.mode, list(samples.parts), samples.run
    members = len(block.x)
    if run == 1:
        weights = rowwise_kron(parts)
    else:
        end = end_mode(block.dims, mode)
        block = block.contract(parts.pop(0 if end == 0 else -1)[::run], end)
        weights = rowwise_kron(parts).unflatten(0, (-1, run)).repeat(members, 1, 1)
        mode -= end == 0
    values = (block.fibre_sum if as_root else block.scatter)(weights, mode)
    return values.view(members, -1, *values.shape[2:])
