"""How each series adds up the factors of its latest times: `g_t = sum_j w_j f_{t-j}`.

A path of factors starts `width - 1` steps before the first row, so the window of row t is the
path from t to `t + width - 1`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.banded import band_of


class Aggregation(NamedTuple):
    """Series with the same weights make a group, so there are as few groups as frequencies."""

    weights: Tensor  # (groups, width), the earliest time first.
    products: Tensor  # (groups, width, width): the band of each group's `w w'`.
    group: Tensor  # (d,): that of each series.
    members: Tensor  # (d, groups): 1 in each series' own.

    @classmethod
    def of(
        cls, aggregated: Mapping[int, Sequence[float]], dims: Sequence[int], lags: int, like: Tensor
    ) -> Aggregation:
        rows = [tuple(aggregated.get(row, (1.0,))) for row in range(dims[-1])]
        places = {own: place for place, own in enumerate(dict.fromkeys(rows))}
        width = window_width(aggregated, lags)
        weights = sent([[0.0] * (width - len(own)) + [*own[::-1]] for own in places], like)
        group = np.tile([places[own] for own in rows], math.prod(dims[:-1]))
        products = band_of(weights[:, :, None] * weights[:, None], 1, width)[..., 0, 0]
        return cls(weights, products, sent(group, like), sent(np.eye(len(places))[group], like))

    @property
    def width(self) -> int:
        return self.weights.shape[1]

    def by_group(self, rows: Tensor) -> Tensor:
        """(d, groups * n): each series' n entries at its group's place, and zeros elsewhere."""
        return (self.members[:, :, None] * rows.flatten(1)[:, None]).flatten(1)

    def own(self, rows: Tensor) -> Tensor:
        """From (d, groups * n), each series' n entries at its group's place."""
        return (self.members[:, None] @ rows.view(*self.members.shape, -1))[:, 0]

    def means(self, path: Tensor) -> Tensor:
        """(T, groups, ...): each `g_t` of a path."""
        return (path.unfold(0, self.width, 1) @ self.weights.T).movedim(-1, 1)

    def covariances(self, band: Tensor) -> Tensor:
        """(T, groups, r, r): those of each `g_t`, from the band of the path's."""
        upper = torch.cat([self.products[..., :1] / 2, self.products[..., 1:]], -1)
        terms = torch.einsum("glk,skab->glsab", upper, band)
        half = terms.unfold(2, self.width, 1).diagonal(0, 1, -1).sum(-1).transpose(0, 1)
        return half + half.mT

    def of_noise(self, volatility: Tensor, before: int = 0) -> Tensor:
        """(T, d): each series' noise adds up over its window too, from this volatility by time.

        That starts `before` steps before the first row. It is 1 any earlier.
        """
        squares = self.weights.square()
        excess = torch.constant_pad_nd(volatility - 1, (self.width - 1 - before, 0))
        by_group = excess.unfold(0, self.width, 1) @ (squares.T / squares.sum(1))
        return (by_group + 1) @ self.members.T

    def onto_path(self, vectors: Tensor) -> Tensor:
        """The transpose of `means`: from (T, groups, ...) to a path."""
        return torch.einsum("sg...l,gl->s...", covering(vectors, self.width), self.weights)

    def onto_band(self, matrices: Tensor) -> Tensor:
        """From (T, groups, r, r) precisions of each `g_t` to the band of that of the path."""
        return torch.einsum("sgabl,glk->skab", covering(matrices, self.width), self.products)


def window_width(aggregated: Mapping[int, Sequence[float]], lags: int) -> int:
    return max([lags + 1, *map(len, aggregated.values())])


def covering(rows: Tensor, width: int) -> Tensor:
    """(path, ..., width): for each step, the row whose window has it in each place, or zeros."""
    padded = torch.constant_pad_nd(rows, (0, 0) * (rows.ndim - 1) + (width - 1, width - 1))
    return padded.unfold(0, width, 1).flip(-1)
