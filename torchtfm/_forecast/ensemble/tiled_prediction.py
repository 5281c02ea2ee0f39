"""The prediction of a panel that was fitted in tiles, or of one process's rows of it."""

import dataclasses
from collections.abc import Iterable
from typing import cast

import numpy as np
from torch import Tensor

from torchtfm._forecast.ensemble.copula import Link
from torchtfm._forecast.ensemble.prediction import EnsemblePrediction
from torchtfm._forecast.prediction import Prediction
from torchtfm._series.tiles import Box, Tile


@dataclasses.dataclass(eq=False, repr=False)
class TiledPrediction(Prediction):
    _parts: tuple[EnsemblePrediction, ...]
    _tiles: tuple[Tile, ...]
    _dims: tuple[int, ...]  # Of the whole panel.
    _box: Box  # The series that are wanted.
    _correlations: Tensor | None  # Of errors across the panel, if it has several tiles.

    def _mean(self) -> Tensor:
        return self._joined(part._mean() for part in self._parts)

    def _quantiles(self, levels: Tensor) -> Tensor:
        return self._joined(part._quantiles(levels) for part in self._parts)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        """A tile's draws follow from its place, so processes with one seed draw the same paths."""
        if self._correlations is None:
            return self._joined(part._paths(n, rng) for part in self._parts)
        ends = zip(self._tiles[0].box, self._dims, strict=True)
        uncut = tuple(mode for mode, (own, size) in enumerate(ends) if own == (0, size))
        link = Link(int(rng.integers(1 << 62)), uncut, self._correlations)
        return self._joined(
            part._paths(n, np.random.default_rng([link.seed, *np.ravel(tile.box)]), link)
            for part, tile in zip(self._parts, self._tiles, strict=True)
        )

    def _joined(self, parts: Iterable[Tensor]) -> Tensor:
        whole, dims = None, [end - first for first, end in self._box]
        for tile, part in zip(self._tiles, parts, strict=True):
            whole = part.new_empty(*part.shape[: -len(dims)], *dims) if whole is None else whole
            tile.paste(part, whole, self._box)
        return cast(Tensor, whole)
