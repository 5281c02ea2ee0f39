"""A stretch of time in memory, and the hot loop's sums on it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.modes import Loadings, common_component, multiply_modes
from torchtfm.ops._registration import call

_MOST_DIRECT_WEIGHTS = 3


class Block(NamedTuple):
    """Stands for `x - center`, which the kernels form as they read."""

    x: Tensor  # (batch, times, d_1, ..., d_K)
    center: Tensor  # (batch, d_1, ..., d_K)
    overlap: int = 0  # Leading rows that belong to earlier blocks, and are here as history.
    start: int = 0  # The time of the first row of its own, counted within this process.

    @classmethod
    def already_centred(cls, x: Tensor) -> Block:
        return cls(x, x.new_zeros((x.shape[0], *x.shape[2:])))

    @property
    def batch_size(self) -> int:
        return self.x.shape[0]

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(self.x.shape[2:])

    def centred(self) -> Tensor:
        return self.x - self.center[:, None]

    def fibres(self, mode: int) -> Tensor:
        """Every centred fibre of a mode: (batch, times, d / d_k, d_k)."""
        return self.centred().movedim(mode + 2, -1).reshape(*self.x.shape[:2], -1, self.dims[mode])

    def fibre_sum(self, weights: Tensor, mode: int) -> Tensor:
        """(batch, samples, times, d_k), for weights of ([batch,] samples, d / d_k)."""
        return self._run("fibre_sum", weights, mode)

    def scatter(self, weights: Tensor, mode: int) -> Tensor:
        """The fibre sums' outer products, added over time: (batch, samples, d_k, d_k)."""
        return self._run("projected_scatter", weights, mode)

    def mode_scatter(self, mode: int) -> Tensor:
        """The outer products of all of a mode's fibres, added up: (batch, d_k, d_k)."""
        size, *later = self.dims[mode:]
        result: Tensor = call("mode_scatter", self.x, self.center, size, math.prod(later))
        return result

    def contract(self, weights: Tensor, end: int) -> Block:
        """Sum out the first or the last mode. Each row of weights makes a member of the result."""
        _, times, *rest = self.x.shape
        size = rest.pop(end)
        sums = self._call("fibre_sum", weights, math.prod(rest), 1 if end == 0 else size)
        return Block.already_centred(sums.view(-1, times, *rest))

    def project(self, loadings: Loadings, mode: int) -> Tensor:
        """One mode's fibres on the other modes' loadings: (batch, r / r_k, times, d_k)."""
        block, weights, mode = self._narrowed(loadings, mode)
        sums = block.fibre_sum(weights, mode)
        return sums.view(self.batch_size, -1, *sums.shape[2:])

    def projected_scatter(self, loadings: Loadings, mode: int) -> Tensor:
        """The outer products of `project`, added over time and fibres: (batch, d_k, d_k)."""
        block, weights, mode = self._narrowed(loadings, mode)
        scatter = block.scatter(weights, mode)
        size, members = scatter.shape[2], self.batch_size
        if scatter.numel() == members * size * size:
            return scatter.squeeze(1)
        return scatter.view(members, -1, size, size).sum(1)

    def factors(self, loadings: Loadings) -> Tensor:
        """The data on every mode's loadings: (batch, times, r_1, ..., r_K)."""
        sums = torch.unflatten(self.contract(loadings[0].mT, 0).x, 0, (self.batch_size, -1))
        if len(loadings) > 1:
            sums = multiply_modes(sums.flatten(1, 2), loadings[1:]).unflatten(1, sums.shape[1:3])
        return sums.transpose(1, 2)

    def explained(self, loadings: Loadings) -> Tensor:
        """The sum of squares that the loadings explain: (batch,)."""
        return self.factors(loadings).square().flatten(1).sum(1)

    def residuals(self, loadings: Loadings) -> Tensor:
        """What the loadings leave unexplained: (batch, times, d_1, ..., d_K)."""
        common = common_component(self.factors(loadings), loadings)
        return self.centred().sub_(common)

    def lagged(self, rows: Tensor, lag: int) -> tuple[Tensor, Tensor]:
        """The earlier and later rows of the pairs, `lag` apart, that end among this block's own."""
        first = max(lag, self.overlap)
        later = rows[:, first:]
        return rows[:, first - lag : first - lag + later.shape[1]], later

    @staticmethod
    def at_lags(rows: Tensor, lags: int) -> list[Tensor]:
        """The times that have all their lags at hand, and then those at each lag."""
        count = max(rows.shape[1] - lags, 0)
        return [rows[:, lags - lag : lags - lag + count] for lag in range(lags + 1)]

    def _narrowed(self, loadings: Loadings, mode: int) -> tuple[Block, Tensor, int]:
        """Projects end modes one at a time while that beats their Kronecker product."""
        others = [*loadings[:mode], *loadings[mode + 1 :]]
        if len(others) < 2 or math.prod(a.shape[-1] for a in others) <= _MOST_DIRECT_WEIGHTS:
            return self, _kron_transposed(others, self.x), mode
        end = end_mode(self.dims, mode)
        copies = loadings[end].shape[-1]
        rest = [a.repeat_interleave(copies, 0) for k, a in enumerate(loadings) if k != end]
        return self.contract(loadings[end].mT, end)._narrowed(rest, mode - (end == 0))

    def _run(self, op: str, weights: Tensor, mode: int) -> Tensor:
        shape = self.x.shape
        return self._call(op, weights, shape[mode + 2], math.prod(shape[mode + 3 :]))

    def _call(self, op: str, weights: Tensor, size: int, inner: int) -> Tensor:
        if weights.shape[:-2] != self.x.shape[:1]:
            weights = weights.expand(self.batch_size, -1, -1)
        result: Tensor = call(op, self.x, self.center, weights, size, inner)
        return result


def end_mode(dims: tuple[int, ...], kept: int) -> int:
    """The end mode to sum out first: not the kept one, and the first unless it is much shorter."""
    last = len(dims) - 1
    return last if kept == 0 or (kept != last and dims[last] > 2 * dims[0]) else 0


def _kron_transposed(matrices: Loadings, like: Tensor) -> Tensor:
    if not matrices:
        return like.new_ones(1, 1, 1)
    product = matrices[0].mT
    for matrix in matrices[1:]:
        product = torch.mul(product[:, :, None, :, None], matrix.mT[:, None, :, None, :])
        product = product.flatten(3).flatten(1, 2)
    return product
