"""The d_k x d_k matrices whose leading eigenvectors are a mode's loadings."""

import abc
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._linalg.eigen import square_root
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter, is_wide
from torchtfm._series.block import Block
from torchtfm._series.products import fibre_shape, fibres_of, outer_products
from torchtfm._series.series import Series

_GRAM_ELEMENTS = 1 << 22


class Statistic(abc.ABC):
    """A statistic has two forms: sums over time, and for a wide mode rows from all its fibres."""

    degree = 2  # The power of the data's unit that the matrix carries.
    history = 0  # Earlier time points that each term needs.

    def check(self, series: Series) -> None:
        """Refuse a series that cannot be served, before any of it is read."""
        if self.history >= series.n_times:
            raise ValueError(
                f"lags must be below T, the number of time points, but lags is {self.history} "
                f"and T is {series.n_times}"
            )

    def unprojected(self, series: Series) -> list[Scatter]:
        """Every mode's matrix, from all its fibres. It takes a pass, and a wide mode one more."""
        narrow = [k for k in series.modes if not is_wide(*fibre_shape(series, None, k))]
        sums = dict(zip(narrow, self.sums(series, narrow), strict=True)) if narrow else {}
        return [sums.get(k) or self.as_rows(fibres_of(series, None, k)) for k in series.modes]

    def projected(self, series: Series, loadings: Loadings, mode: int) -> Scatter:
        """One mode's matrix, from its fibres projected on the other modes' loadings."""
        if is_wide(*fibre_shape(series, loadings, mode)):
            return self.as_rows(fibres_of(series, loadings, mode))
        return self.projected_sum(series, loadings, mode)

    @abc.abstractmethod
    def sums(self, series: Series, modes: Sequence[int]) -> list[Scatter]: ...

    @abc.abstractmethod
    def projected_sum(self, series: Series, loadings: Loadings, mode: int) -> Scatter: ...

    @abc.abstractmethod
    def as_rows(self, fibres: Tensor) -> Scatter:
        """From (batch, T, fibres, d_k)."""


class Covariance(Statistic):
    """mean_t mat_k(X_t) mat_k(X_t)', the matrix of HOSVD and HOOI."""

    def sums(self, series: Series, modes: Sequence[int]) -> list[Scatter]:
        sums = series.total(lambda block: [block.mode_scatter(k) for k in modes])
        return [Scatter(total, series.n_times) for total in sums]

    def projected_sum(self, series: Series, loadings: Loadings, mode: int) -> Scatter:
        (total,) = series.total(lambda block: [block.projected_scatter(loadings, mode)])
        return Scatter(total, series.n_times)

    def as_rows(self, fibres: Tensor) -> Scatter:
        return Scatter(fibres.flatten(1, 2), fibres.shape[1])


class _Lagged(Statistic):
    """sum_h O_h O_h', where O_h is a mean of products of the data h time points apart."""

    degree = 4

    def __init__(self, lags: int) -> None:
        self.history = check_int(lags, "lags", 1)

    def sums(self, series: Series, modes: Sequence[int]) -> list[Scatter]:
        sums = series.total(
            lambda block: [self.terms(block.fibres(k), block) for k in modes],
            self.history,
            # A shorter slab would be smaller than the term that it adds.
            max(series.slab_length(), self.term_size(series, modes) // series.cells),
        )
        return [self._finish(total, series) for total in sums]

    def projected_sum(self, series: Series, loadings: Loadings, mode: int) -> Scatter:
        (total,) = series.total(
            lambda block: [self.terms(block.project(loadings, mode).transpose(1, 2), block)],
            self.history,
        )
        return self._finish(total, series)

    def as_rows(self, fibres: Tensor) -> Scatter:
        """For data y, the matrix is y'Ky, where K holds inner products of the later data."""
        members, times, _, size = fibres.shape
        units = self.units(fibres)
        products, step = units @ units.mT, units.shape[1] // times
        kernel = torch.zeros_like(products)
        for lag in range(1, self.history + 1):
            shift = lag * step
            kernel[:, :-shift, :-shift] += products[:, shift:, shift:] / (times - lag) ** 2
        return Scatter((square_root(kernel) @ units).view(members, -1, size))

    @abc.abstractmethod
    def terms(self, fibres: Tensor, block: Block) -> Tensor:
        """O_h's terms, from (batch, times, fibres, d_k) to (batch, lags, d_k, n)."""

    @abc.abstractmethod
    def term_size(self, series: Series, modes: Sequence[int]) -> int:
        """The entries of the largest O_h."""

    @abc.abstractmethod
    def units(self, fibres: Tensor) -> Tensor:
        """The pieces of the data, as rows in time order, whose inner products O_h O_h' holds."""

    def pairs(self, fibres: Tensor, block: Block) -> list[tuple[Tensor, Tensor]]:
        fibres = fibres.contiguous()
        return [block.lagged(fibres, lag) for lag in range(1, self.history + 1)]

    def _finish(self, total: Tensor, series: Series) -> Scatter:
        lags = torch.arange(1, self.history + 1, device=total.device, dtype=total.dtype)
        means = total / (series.n_times - lags)[:, None, None]
        return Scatter((means @ means.mT).sum(1))


class InnerAutocovariance(_Lagged):
    """TIPUP's matrix: O_h = mean_t mat_k(X_{t-h}) mat_k(X_t)'."""

    def terms(self, fibres: Tensor, block: Block) -> Tensor:
        return torch.stack([outer_products(*p) for p in self.pairs(fibres, block)], 1)

    def term_size(self, series: Series, modes: Sequence[int]) -> int:
        return max(series.dims[mode] for mode in modes) ** 2

    def units(self, fibres: Tensor) -> Tensor:
        return fibres.flatten(1, 2)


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

    def sums(self, series: Series, modes: Sequence[int]) -> list[Scatter]:
        if not self._goes_by_time(series, series.cells):
            return super().sums(series, modes)
        block = series.whole()
        return [self._by_time(block.fibres(mode), block) for mode in modes]

    def projected_sum(self, series: Series, loadings: Loadings, mode: int) -> Scatter:
        count, size = fibre_shape(series, loadings, mode)
        if not self._goes_by_time(series, count // series.n_times * size):
            return super().projected_sum(series, loadings, mode)
        block = series.whole()
        return self._by_time(block.project(loadings, mode).transpose(1, 2), block)

    def terms(self, fibres: Tensor, block: Block) -> Tensor:
        pairs = self.pairs(fibres.mT, block)
        products = [earlier.flatten(2).mT @ later.flatten(2) for earlier, later in pairs]
        return torch.stack(products, 1).view(len(fibres), self.history, fibres.shape[-1], -1)

    def term_size(self, series: Series, modes: Sequence[int]) -> int:
        return series.cells**2

    def units(self, fibres: Tensor) -> Tensor:
        return fibres.flatten(2)

    def _bytes(self, series: Series, cells: int) -> int:
        copies = 3 * len(series.dims) * self.history * series.batch_size
        return copies * cells**2 * series.like.element_size()

    def _goes_by_time(self, series: Series, cells: int) -> bool:
        is_large = cells > series.n_times or self._bytes(series, cells) > series.source.memory
        return series.is_whole and is_large

    def _by_time(self, fibres: Tensor, block: Block) -> Scatter:
        members, times, _, size = fibres.shape
        step = max(1, _GRAM_ELEMENTS // (members * times))
        total = fibres.new_zeros(members, size, size)
        for earlier, later in self.pairs(fibres, block):
            for first, second in zip(earlier.split(step, 1), later.split(step, 1), strict=True):
                similarity = second.flatten(2) @ later.flatten(2).mT / later.shape[1] ** 2
                total += outer_products(first, (similarity @ earlier.flatten(2)).view(first.shape))
        return Scatter(total)


LAGGED: dict[str, type[InnerAutocovariance | OuterAutocovariance]] = {
    "tipup": InnerAutocovariance,
    "topup": OuterAutocovariance,
}
