"""Cuts a large panel into tiles: all times of a few rows of each mode.

The cuts follow from the data alone, so neither threads nor processes change a result.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from torchtfm._base.devices import sent

Rows: TypeAlias = tuple[tuple[int, ...], ...]  # Of each mode, in ascending order.
Box: TypeAlias = tuple[tuple[int, int], ...]  # The first row of each mode, and the one after.

_LARGEST_WHOLE = 1 << 22  # Numbers. A smaller panel is quick enough, and gains by one basis.
_LEAST_NUMBERS = 1 << 20  # On fewer, a step costs more in Python than it saves in the cache.
_THIN_SHARE = 0.25  # Of the fullest series' values. A tile with no more has nothing to learn from.
_GUESTS = 8  # Series, which is enough for a mean shape.


class Tile(NamedTuple):
    """It answers for the series of its box. Any other rows are guests, which inform those."""

    rows: Rows
    box: Box

    @classmethod
    def of(cls, box: Box) -> Tile:
        return cls(tuple(tuple(range(*ends)) for ends in box), box)

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(map(len, self.rows))

    def overlaps(self, box: Box) -> bool:
        return all(a < d and c < b for (a, b), (c, d) in zip(self.box, box, strict=True))

    def paste(self, values: Tensor, out: Tensor, box: Box | None = None) -> None:
        """Copies its own series to `out`, which is the box or the panel. The modes come last."""
        box = box or whole_box(out.shape[-len(self.box) :])
        for axis, (rows, own, ends) in enumerate(zip(self.rows, self.box, box, strict=True)):
            first, axis = max(own[0], ends[0]), axis - len(box)
            count = min(own[1], ends[1]) - first
            values = values.narrow(axis, rows.index(first), count)
            out = out.narrow(axis, first - ends[0], count)
        out.copy_(values)


def whole_box(dims: tuple[int, ...]) -> Box:
    return tuple((0, size) for size in dims)


def cut(values: Tensor, rows: Rows, first_axis: int) -> Tensor:
    """Those rows of the modes from this axis on. A mode of length 1 is shared by all its rows."""
    for axis, wanted in enumerate(rows, first_axis):
        if len(wanted) == values.shape[axis] or (wanted and values.shape[axis] == 1):
            continue
        if not wanted or wanted[-1] - wanted[0] < len(wanted):
            values = values.narrow(axis, wanted[0] if wanted else 0, len(wanted))
        else:
            values = values.index_select(axis, sent(wanted, values))
    return values


def series_per_tile(length: int, count: int, wanted: int) -> int:
    """Of a panel of so many series. `wanted` is how many a method needs to share what they say."""
    if length * count <= _LARGEST_WHOLE:
        return count
    return max(min(wanted, _LARGEST_WHOLE // length), _LEAST_NUMBERS // length)


def tiles_of(fullness: Tensor, most: int) -> tuple[Tile, ...]:
    """Each owns at most so many series. `fullness`, (d_1, ..., d_K), counts each one's values."""
    dims = tuple(fullness.shape)
    counts = (-(-size // side) for size, side in zip(dims, _sides(dims, most), strict=True))
    edges = [[size * k // n for k in range(n + 1)] for size, n in zip(dims, counts, strict=True)]
    tiles = tuple(map(Tile.of, itertools.product(*map(itertools.pairwise, edges))))
    if len(tiles) == 1:
        return tiles
    values = fullness.numpy(force=True)
    fullest = np.unravel_index(np.argsort(-values, None, "stable")[:_GUESTS], dims)
    return tuple(_with_guests(tile, values, fullest) for tile in tiles)


def sample_of(fullness: Tensor, most: int) -> Tile:
    """About so many series, in rows that are spread evenly over those that hold any values."""
    values, rows = fullness.numpy(force=True), []
    for mode, side in enumerate(_sides(values.shape, most)):
        by_row = np.moveaxis(values, mode, 0).reshape(values.shape[mode], -1).max(1)
        usable = np.flatnonzero(by_row) if side < len(by_row) and by_row.any() else None
        usable = np.arange(len(by_row)) if usable is None else usable
        places = (np.arange(side) + 0.5) * len(usable) / side
        rows.append(tuple(np.unique(usable[places.astype(int)]).tolist()))
    fullest = np.unravel_index([values.argmax()], values.shape)
    return _with_guests(Tile(tuple(rows), ()), values, fullest)


def _sides(dims: tuple[int, ...], most: int) -> list[int]:
    """The longest modes are cut first, so a tile is as near to a cube as it can be."""
    low, high = 1, max(dims)
    while low < high:
        side = (low + high + 1) // 2
        fits = math.prod(min(size, side) for size in dims) <= most
        low, high = (side, high) if fits else (low, side - 1)
    return [min(size, low) for size in dims]


def _with_guests(tile: Tile, fullness: np.ndarray, fullest: tuple[np.ndarray, ...]) -> Tile:
    """A tile of new or empty series gets the rows of some full ones."""
    if fullness[np.ix_(*tile.rows)].max() >= _THIN_SHARE * fullness.max():
        return tile
    pairs = zip(tile.rows, fullest, strict=True)
    return tile._replace(rows=tuple(tuple(np.union1d(*pair).tolist()) for pair in pairs))
