"""The d_k x d_k matrices whose leading eigenvectors are a mode's loadings."""

from __future__ import annotations

import abc
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._linalg.modes import Loadings
from torchtfm._series.block import Block
from torchtfm._series.series import Series

_GRAM_ELEMENTS = 1 << 22


class Statistic(abc.ABC):
    degree = 2  # The power of the data's unit that the matrix carries.
    history = 0  # Earlier time points that each term needs.

    def check(self, series: Series) -> None:
        """Refuse a series that cannot be served, before any of it is read."""
        if self.history >= series.n_times:
            raise ValueError(
                f"lags must be below T, the number of time points, but lags is {self.history} "
                f"and T is {series.n_times}"
            )

    @abc.abstractmethod
    def unprojected(self, series: Series) -> list[Tensor]:
        """Every mode's matrix, from all its fibres, in one pass."""

    @abc.abstractmethod
    def projected(self, series: Series, loadings: Loadings, mode: int) -> Tensor:
        """One mode's matrix, from its fibres projected on the other modes' loadings."""


def outer_products(left: Tensor, right: Tensor) -> Tensor:
    """Added over axes 1 and 2, which hold times and fibres."""
    return left.flatten(1, 2).mT @ right.flatten(1, 2)


class Covariance(Statistic):
    """mean_t mat_k(X_t) mat_k(X_t)', the matrix of HOSVD and HOOI."""

    def unprojected(self, series: Series) -> list[Tensor]:
        sums = series.total(lambda block: [block.mode_scatter(k) for k in series.modes])
        return [total / series.n_times for total in sums]

    def projected(self, series: Series, loadings: Loadings, mode: int) -> Tensor:
        (total,) = series.total(lambda block: [block.projected_scatter(loadings, mode)])
        return total / series.n_times


class _Lagged(Statistic):
    """sum_h O_h O_h', where O_h is a mean of products of the data h time points apart."""

    degree = 4

    def __init__(self, lags: int) -> None:
        self.history = check_int(lags, "lags", 1)

    def unprojected(self, series: Series) -> list[Tensor]:
        sums = series.total(
            lambda block: [self.terms(block.fibres(k), block) for k in series.modes],
            self.history,
            series.slab_length(),
        )
        return [self._finish(total, series) for total in sums]

    def projected(self, series: Series, loadings: Loadings, mode: int) -> Tensor:
        (total,) = series.total(
            lambda block: [self.terms(block.project(loadings, mode).transpose(1, 2), block)],
            self.history,
        )
        return self._finish(total, series)

    @abc.abstractmethod
    def terms(self, fibres: Tensor, block: Block) -> Tensor:
        """O_h's terms, from (members, times, fibres, d_k) to (members, lags, d_k, n)."""

    def pairs(self, fibres: Tensor, block: Block) -> list[tuple[Tensor, Tensor]]:
        fibres = fibres.contiguous()
        return [block.lagged(fibres, lag) for lag in range(1, self.history + 1)]

    def _finish(self, total: Tensor, series: Series) -> Tensor:
        lags = torch.arange(1, self.history + 1, device=total.device, dtype=total.dtype)
        means = total / (series.n_times - lags)[:, None, None]
        return (means @ means.mT).sum(1)


class InnerAutocovariance(_Lagged):
    """TIPUP's matrix: O_h = mean_t mat_k(X_{t-h}) mat_k(X_t)'."""

    def terms(self, fibres: Tensor, block: Block) -> Tensor:
        return torch.stack([outer_products(*p) for p in self.pairs(fibres, block)], 1)


class OuterAutocovariance(_Lagged):
    """TOPUP's matrix: O_h is the mode-k unfolding of mean_t X_{t-h} (outer) X_t.

    O_h has d^2 entries. Where that is more than T^2, or than memory allows, inner products between
    time points give O_h O_h' without it. Those need all of time at hand.
    """

    def check(self, series: Series) -> None:
        super().check(series)
        needed = self._bytes(series, series.cells)
        if not series.is_whole and needed > series.source.memory:
            raise ValueError(
                f"TOPUP on a Chunked or Sharded series of {series.cells} cells needs {needed} "
                f"bytes, over the budget of {series.source.memory}; pass x whole, raise "
                "Chunked's memory, or use TIPUP"
            )

    def unprojected(self, series: Series) -> list[Tensor]:
        if not self._goes_by_time(series, series.cells):
            return super().unprojected(series)
        block = series.whole()
        return [self._by_time(block.fibres(mode), block) for mode in series.modes]

    def projected(self, series: Series, loadings: Loadings, mode: int) -> Tensor:
        if not self._goes_by_time(series, _projected_cells(loadings, mode)):
            return super().projected(series, loadings, mode)
        block = series.whole()
        return self._by_time(block.project(loadings, mode).transpose(1, 2), block)

    def terms(self, fibres: Tensor, block: Block) -> Tensor:
        pairs = self.pairs(fibres.mT, block)
        products = [earlier.flatten(2).mT @ later.flatten(2) for earlier, later in pairs]
        return torch.stack(products, 1).view(len(fibres), self.history, fibres.shape[-1], -1)

    def _bytes(self, series: Series, cells: int) -> int:
        copies = 3 * len(series.dims) * self.history * series.members
        return copies * cells**2 * series.like.element_size()

    def _goes_by_time(self, series: Series, cells: int) -> bool:
        is_large = cells > series.n_times or self._bytes(series, cells) > series.source.memory
        return series.is_whole and is_large

    def _by_time(self, fibres: Tensor, block: Block) -> Tensor:
        members, times, _, size = fibres.shape
        step = max(1, _GRAM_ELEMENTS // (members * times))
        total = fibres.new_zeros(members, size, size)
        for earlier, later in self.pairs(fibres, block):
            for first, second in zip(earlier.split(step, 1), later.split(step, 1), strict=True):
                similarity = second.flatten(2) @ later.flatten(2).mT / later.shape[1] ** 2
                total += outer_products(first, (similarity @ earlier.flatten(2)).view(first.shape))
        return total


def _projected_cells(loadings: Sequence[Tensor], mode: int) -> int:
    cells = loadings[mode].shape[-2]
    for other in (*loadings[:mode], *loadings[mode + 1 :]):
        cells *= other.shape[-1]
    return cells


LAGGED: dict[str, type[InnerAutocovariance | OuterAutocovariance]] = {
    "tipup": InnerAutocovariance,
    "topup": OuterAutocovariance,
}
