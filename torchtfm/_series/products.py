"""Sums of the outer products of a mode's fibres, or the fibres themselves where those are fewer."""

import math
from collections.abc import Callable

from torch import Tensor

from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter, is_wide
from torchtfm._series.block import Block
from torchtfm._series.series import Series


def fibre_shape(series: Series, loadings: Loadings | None, mode: int) -> tuple[int, int]:
    """The number of a mode's fibres over all time, once projected on any loadings, and d_k."""
    sizes = series.dims if loadings is None else [loading.shape[-1] for loading in loadings]
    return series.n_times * math.prod(sizes) // sizes[mode], series.dims[mode]


def fibres_of(series: Series, loadings: Loadings | None, mode: int) -> Tensor:
    """Those fibres, from all processes: (batch, T, fibres, d_k)."""
    if loadings is None:
        return series.gathered(lambda block: block.fibres(mode), series.slab_length())
    return series.gathered(lambda block: block.project(loadings, mode).transpose(1, 2))


def outer_products(left: Tensor, right: Tensor) -> Tensor:
    """Added over axes 1 and 2, which hold times and fibres."""
    return left.flatten(1, 2).mT @ right.flatten(1, 2)


def mean_outer_product(
    series: Series, fibres: Callable[[Block], Tensor], shape: tuple[int, int], history: int = 0
) -> Scatter:
    """Over time, of (batch, fibres, times, d_k) that need `history`. See `fibre_shape`."""
    if is_wide(*shape):
        rows = series.gathered(lambda block: fibres(block).transpose(1, 2), history=history)
        return Scatter(rows.flatten(1, 2), series.n_times - history)

    def terms(block: Block) -> list[Tensor]:
        own = fibres(block)
        return [outer_products(own, own)]

    return Scatter(series.total(terms, history)[0], series.n_times - history)
