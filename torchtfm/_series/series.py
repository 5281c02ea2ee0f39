"""Sums over time. Estimators ask for them here, and never walk the time axis themselves."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._series.block import Block
from torchtfm._series.source import Source

_Result = TypeVar("_Result")

_CPU_SLAB_BYTES = 2 << 20  # Copies of this size stay in cache, and the allocator reuses them.
_DEVICE_SLAB_BYTES = 128 << 20


class Series:
    """The source's rows less `center`. Every tensor in or out has a leading axis of members."""

    def __init__(self, source: Source, center: Tensor | None, progress: Progress) -> None:
        self.source, self.progress, self.like = source, progress, source.empty
        self.batch_size, self.dims = self.like.shape[0], tuple(self.like.shape[2:])
        self._center = center
        self.n_times = sum(source.lengths)
        self.modes = range(len(self.dims))
        self.cells = math.prod(self.dims)
        self.is_whole = source.block_length is None and source.peers.count == 1  # In this memory.
        self._whole: Block | None = None
        self._results: dict[object, Any] = {}
        self._earlier_rows: dict[int, Tensor] = {}

    @property
    def center(self) -> Tensor:
        if self._center is None:
            self._center = self.like.new_zeros((self.batch_size, *self.dims))
        return self._center

    def once(self, key: object, work: Callable[[], _Result]) -> _Result:
        """Does the work at the first call with this key. So a fit reuses its rank rule's."""
        if key not in self._results:
            self._results[key] = work()
        result: _Result = self._results[key]
        return result

    def whole(self) -> Block:
        """A series that `is_whole`, as one block."""
        if self._whole is None:
            self._whole = Block(self.source.read(0, self.source.length), self.center)
        return self._whole

    def slab_length(self, growth: float = 1.0) -> int:
        """Time points to take at once for work that makes `growth` times their size in copies."""
        budget = _CPU_SLAB_BYTES if self.like.is_cpu else _DEVICE_SLAB_BYTES
        row_bytes = self.batch_size * self.cells * self.like.element_size()
        return max(16, int(budget / (growth * row_bytes)))

    def blocks(self, history: int = 0, longest: int | None = None) -> Iterator[Block]:
        """One pass over this process's rows. Blocks start with up to `history` earlier ones."""
        length, earlier = self.source.length, self._earlier(history).shape[1]
        step = self.source.block_length or max(length, 1)
        # Rows whose history lies with other processes get a block apart, which alone is a copy.
        seam = min(history, length) if earlier else 0
        edges = sorted({0, *range(seam, length, step), length})
        for begin, end in itertools.pairwise(edges):
            first = max(begin - history, -earlier)
            rows = self._read(first, end, history)
            stride = max(longest or end - begin, 2 * history)
            for start in range(begin, end, stride):
                lead, stop = max(start - history, first), min(start + stride, end)
                part = rows if stride >= end - begin else rows[:, lead - first : stop - first]
                yield Block(part, self.center, start - lead, start)
            self.progress.advance((end - begin) / length)

    def total(
        self, terms: Callable[[Block], list[Tensor]], history: int = 0, longest: int | None = None
    ) -> list[Tensor]:
        """The sums of `terms` over all blocks and processes, in one pass. Terms are new tensors."""
        if self.is_whole and (longest is None or longest >= self.n_times):
            self.progress.advance(1)
            return terms(self.whole())
        sums: list[Tensor] | None = None
        for block in self.blocks(history, longest):
            if sums is None:
                sums = terms(block)
            elif torch.is_grad_enabled():
                sums = [old + new for old, new in zip(sums, terms(block), strict=True)]
            else:
                sums = [old.add_(new) for old, new in zip(sums, terms(block), strict=True)]
        if sums is None:
            sums = [torch.zeros_like(term) for term in terms(self._stand_in(history))]
        return self.source.peers.add(sums)

    def collect(
        self, rows: Callable[[Block], Tensor], longest: int | None = None, history: int = 0
    ) -> Tensor:
        """A value for each of this process's time points: (batch, length, ...).

        With `history`, `rows` leaves out that many of a block's first times. A time that no block
        gives is zero.
        """
        result = None
        for block in self.blocks(history, longest):
            part = rows(block)
            if part.shape[1] == self.source.length:
                return part
            if result is None:
                result = part.new_empty(len(part), self.source.length, *part.shape[2:])
                result[:, :history] = 0
            end = block.start + block.x.shape[1] - block.overlap
            result[:, end - part.shape[1] : end] = part
        return rows(self._stand_in(history))[:, :0] if result is None else result

    def gathered(
        self, rows: Callable[[Block], Tensor], longest: int | None = None, history: int = 0
    ) -> Tensor:
        """`collect`, for the time points of all processes."""
        return self.joined(self.collect(rows, longest, history))

    def joined(self, local: Tensor) -> Tensor:
        """The values that every process has collected, in time order."""
        if self.source.peers.count == 1:
            return local
        everyone = local.new_zeros(len(local), self.n_times, *local.shape[2:])
        everyone[:, self.source.offset : self.source.offset + local.shape[1]] = local
        return self.source.peers.add([everyone])[0]

    def last(self, count: int) -> Tensor:
        """The last centred time points of the whole series, on every process."""
        rows = self.like.new_zeros(self.batch_size, count, *self.dims)
        first = self.n_times - count - self.source.offset
        step = self.source.block_length or max(self.source.length, 1)
        for begin in range(max(first, 0), self.source.length, step):
            end = min(begin + step, self.source.length)
            rows[:, begin - first : end - first] = (
                self.source.read(begin, end) - self.center[:, None]
            )
        return self.source.peers.add([rows])[0]

    def map(self, rows: Callable[[Block], Tensor]) -> Series:
        """A new centred series, made time point by time point. It is stored only if this one is."""
        if self.source.block_length is None:
            source = self.source.holding(self.collect(rows, self.slab_length()).contiguous())
        else:

            def read(begin: int, end: int) -> Tensor:
                part = Source.in_memory(self.source.read(begin, end))
                piece = Series(part, self.center, Progress(False))
                return piece.collect(rows, self.slab_length()).contiguous()

            source = dataclasses.replace(self.source, read=read)
        return Series(source, None, self.progress)

    def flattened(self) -> Series:
        """The same cells, as one mode."""
        source = dataclasses.replace(
            self.source,
            read=lambda begin, end: self.source.read(begin, end).flatten(2),
            empty=self.like.flatten(2),
        )
        return Series(source, self.center.flatten(1), self.progress)

    def rows_of(self, by_time: Tensor, block: Block) -> Tensor:
        """A block's part of (batch, T, ...) values for the time points of all processes."""
        return by_time.narrow(1, self.source.offset + block.start, block.x.shape[1])

    def replaced(self, is_replaced: Tensor, values: Tensor) -> Series:
        """A raw series with these values at the times of a (batch, T, 1, ...) mask."""
        source = self.source

        def read(begin: int, end: int) -> Tensor:
            mask = is_replaced[:, source.offset + begin : source.offset + end]
            return values.where(mask, source.read(begin, end))

        return self._reading(read)

    def weighted(self, weights: Tensor) -> Series:
        """A centred series, with each time multiplied by its entry of (batch, T) weights."""
        source, weights = self.source, weights.view(*weights.shape, *[1] * len(self.dims))

        def read(begin: int, end: int) -> Tensor:
            rows = source.read(begin, end) - self.center[:, None]
            return rows.mul_(weights[:, source.offset + begin : source.offset + end])

        return self._reading(read)

    def decide(self, evidence: Tensor) -> NDArray[Any]:
        """Bring numbers to the host to branch on. All processes see the first one's."""
        if self.source.peers.count > 1 and evidence.is_cpu:
            # All must use one back end, whichever of them worked this out on the host.
            evidence = sent(evidence, self.like, evidence.dtype)
        agreed = self.source.peers.from_first(evidence)
        return agreed.numpy(force=agreed.requires_grad or not agreed.is_cpu)

    def tensor(self, array: NDArray[Any]) -> Tensor:
        """An array on this series' device, and in its dtype unless it holds indices or flags."""
        return sent(array, self.like)

    def _reading(self, read: Callable[[int, int], Tensor]) -> Series:
        """Other rows, which are stored only if these are."""
        source = self.source
        if source.block_length is None:
            return Series(source.holding(read(0, source.length)), None, self.progress)
        return Series(dataclasses.replace(source, read=read), None, self.progress)

    def _stand_in(self, history: int) -> Block:
        """For a process with no rows, which must still learn the shape of each sum."""
        rows = self.center[:, None].expand(-1, history + 1, *self.dims)
        return Block(rows.contiguous(), self.center)

    def _read(self, begin: int, end: int, history: int) -> Tensor:
        if begin >= 0:
            return self.source.read(begin, end)
        return torch.cat([self._earlier(history)[:, begin:], self.source.read(0, end)], 1)

    def _earlier(self, history: int) -> Tensor:
        """The last rows before this process's own, however many shards they span."""
        source = self.source
        if not history or source.peers.count == 1:
            return self.like
        if history not in self._earlier_rows:
            tail = self.like.new_zeros(self.batch_size, history, *self.dims)
            if held := min(history, source.length):
                tail[:, :held] = source.read(source.length - held, source.length)
            tails = source.peers.gather(tail)[: source.peers.index]
            rows = [tail[:, :length] for tail, length in zip(tails, source.lengths, strict=False)]
            self._earlier_rows[history] = torch.cat([self.like, *rows], 1)[:, -history:]
        return self._earlier_rows[history]
