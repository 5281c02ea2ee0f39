"""A panel in memory, on disk or in several processes, from which tiles are read."""

from __future__ import annotations

import bisect
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_series_shape
from torchtfm._series.peers import Peers
from torchtfm._series.source import Chunked, Sharded, open_local, open_shards, within
from torchtfm._series.tiles import Box, Rows, Tile, cut, whole_box


@dataclasses.dataclass(frozen=True)
class Holding:
    """Process p holds the places `edges[p]` to `edges[p + 1]` along one axis of the panel."""

    local: Tensor | Chunked
    shape: tuple[int, ...]  # (T, d_1, ..., d_K), of the whole panel.
    edges: tuple[int, ...]
    axis: int = 0
    peers: Peers = dataclasses.field(default_factory=Peers)
    memory: int | None = None  # The budget, if some part is on disk.

    @classmethod
    def of(cls, x: object, request: object = "") -> Holding:
        """Shards also check that `request` is alike."""
        if isinstance(x, Sharded):
            shards = open_shards(x, request)
            edges = (0, *itertools.accumulate(shape[shards.axis] for shape in shards.shapes))
            shape = list(shards.shapes[0])
            shape[shards.axis] = edges[-1]
            beside = shards.axis, shards.peers, shards.memory
            return cls(_opened(x._local), tuple(shape), edges, *beside)
        local = _opened(x)
        check_series_shape(tuple(local.shape))
        memory = local._memory if isinstance(local, Chunked) else None
        return cls(local, tuple(local.shape), (0, local.shape[0]), memory=memory)

    @property
    def dims(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def like(self) -> Tensor:
        """No times of this process's rows."""
        return self.local[:0] if isinstance(self.local, Tensor) else open_local(self.local).empty[0]

    def box(self, process: int) -> Box:
        """The series of which a process holds some times."""
        box = list(whole_box(self.shape))
        box[self.axis] = self.edges[process], self.edges[process + 1]
        return tuple(box[1:])

    def blocks(self, longest: int, first: int = 0) -> Iterator[Tensor]:
        """This process's part from its time `first` on, in stretches."""
        return _blocks(self.local, longest, first)

    def dealt(self, tiles: Sequence[Tile]) -> list[list[int]]:
        """Each process's equal share of the tiles, as far as can be among its own rows."""
        order = list(range(len(tiles)))
        if self.axis:
            order.sort(key=lambda index: tiles[index].box[self.axis - 1])
        count = self.peers.count
        ends = [-(-len(order) * process // count) for process in range(count + 1)]
        return [order[first:end] for first, end in itertools.pairwise(ends)]

    def tiles(self, wanted: Sequence[Sequence[Tile]], first: int = 0) -> Iterator[Tensor]:
        """The tiles that this process wants, from the time `first` on, given each one's wishes.

        What others hold of them comes at once. Its own part is read as each tile is asked for.
        """
        own, like = self.peers.index, self.like.new_empty(0)
        with self.peers.together():
            outgoing = [
                torch.cat([like, *(self._part(t, first).flatten() for t in tiles if p != own)])
                for p, tiles in enumerate(wanted)
            ]
        incoming = self.peers.exchange(outgoing)
        return (self._joined(tile, first, incoming) for tile in wanted[own])

    def _joined(self, tile: Tile, first: int, incoming: list[Tensor]) -> Tensor:
        """It takes its pieces off the front of `incoming`."""
        parts = []
        for process, flat in enumerate(incoming):
            if process == self.peers.index:
                parts.append(self._part(tile, first))
                continue
            times, rows = self._held(tile, first, process)
            shape = len(times), *map(len, rows)
            parts.append(flat[: math.prod(shape)].view(shape))
            incoming[process] = flat[math.prod(shape) :]
        return torch.cat(parts, self.axis) if len(parts) > 1 else parts[0]

    def _held(self, tile: Tile, first: int, process: int) -> tuple[range, Rows]:
        """The times and rows that a process has of a tile, as that process counts them."""
        rows = [(0,) if size == 1 else own for own, size in zip(tile.rows, self.dims, strict=True)]
        start, end = self.edges[process : process + 2]
        if not self.axis:
            return range(min(max(first, start), end) - start, end - start), tuple(rows)
        along = rows[self.axis - 1]
        among = along[bisect.bisect_left(along, start) : bisect.bisect_left(along, end)]
        rows[self.axis - 1] = tuple(row - start for row in among)
        return range(first, self.shape[0]), tuple(rows)

    def _part(self, tile: Tile, first: int) -> Tensor:
        times, rows = self._held(tile, first, self.peers.index)
        if isinstance(self.local, Tensor):
            return cut(self.local[times.start :], rows, 1)
        part, done = self.like.new_empty(len(times), *map(len, rows)), 0
        if part.numel():
            around = within(self.local, tuple(slice(own[0], own[-1] + 1) for own in rows))
            rows = tuple(tuple(row - own[0] for row in own) for own in rows)
            for block in _blocks(around, len(times), times.start):
                part[done : (done := done + len(block))] = cut(block, rows, 1)
        return part


def _opened(x: object) -> Tensor | Chunked:
    return x if isinstance(x, Chunked) else as_tensor(x, "x").detach()


def _blocks(local: Tensor | Chunked, longest: int, first: int) -> Iterator[Tensor]:
    if isinstance(local, Chunked):
        longest = min(longest, open_local(local).block_length or longest)
    return (local[begin : begin + longest] for begin in range(first, local.shape[0], longest))
