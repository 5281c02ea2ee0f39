"""Fits a product of autoregressions to each coordinate of a panel."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.filters import convolved
from torchtfm._linalg.gaps import count_by_series
from torchtfm._timeseries.basis.kronecker import KroneckerBasis
from torchtfm._timeseries.har import HARSpec, har_columns, har_products, har_residuals
from torchtfm._timeseries.pooling import products

_BLANKED_AT_ONCE = 1 << 20


class Usable(NamedTuple):
    """The cells that may be fitted. The others are blanked, in the series and not the basis."""

    cells: Tensor  # (series, T)
    is_whole: np.ndarray  # (T,): whether all of a time's are.

    @classmethod
    def of(cls, cells: Tensor) -> Usable:
        return cls(cells, cells.view(torch.uint8).amin(0).bool().numpy(force=True))

    def during(self, first: int, end: int) -> Usable:
        return Usable(self.cells[:, first:end], self.is_whole[first:end])


def fit_multiplicative_ar(
    coordinates: Tensor,
    length: int,
    specs: list[HARSpec],
    basis: KroneckerBasis,
    usable: Usable | None,
    bias: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The lag polynomial `a_1(L) ... a_n(L)`, its innovations' variance, and the innovations.

    This is Box and Jenkins' (1970) multiplicative seasonal form, fitted one factor at a time.
    Only the first `length` times are fitted, and of those only the `usable` cells. The innovations
    end where the coordinates do.
    """
    unfitted = coordinates.shape[1] - length

    def selection(count: int) -> tuple[Usable | None, Tensor]:
        """For the last `count` of the fitted times."""
        if usable is None:
            return None, coordinates.new_full((len(coordinates),), count)
        own = usable.during(length - count, length)
        return own, basis.variances(count_by_series(own.cells).float())[:, 0]

    def stage(spec: HARSpec, rows: Tensor) -> tuple[Tensor, Tensor]:
        if spec.unit_root and len(spec.lags + spec.windows) == 1:
            slopes = rows.new_ones(len(rows), 1)
        else:
            # On levels with a unit root, the latest cycle would always look the best.
            is_differenced = spec.unit_root and spec.period > 1
            count = rows.shape[1] - unfitted - spec.warm_up - is_differenced
            own, counts = selection(count)
            sums = _products(rows, spec, count, is_differenced, basis, own)
            slopes = spec.slopes(sums, counts, bias * (spec.period > 1), spec.warm_up + count)
        return spec.polynomial(slopes), har_residuals(rows, spec, slopes)

    # Each factor is fitted to what the ones before it leave.
    polynomial, residuals = stage(specs[0], coordinates)
    for spec in specs[1:]:
        factor, residuals = stage(spec, residuals)
        polynomial = convolved(polynomial, factor, polynomial.shape[1] + spec.max_lag)

    fitted = residuals[:, : residuals.shape[1] - unfitted]
    own, counts = selection(fitted.shape[1])
    if own is not None:
        at = sent(np.flatnonzero(~own.is_whole), fitted)
        blanked = _blanked(
            fitted.index_select(1, at)[:, None], basis, own.cells.index_select(1, at)
        )
        fitted = fitted.index_copy(1, at, blanked[:, 0])
    squares = torch.linalg.vector_norm(fitted, dim=1, keepdim=True).square_()
    return polynomial.contiguous(), squares / counts[:, None].clamp_min(1), residuals


def _products(
    rows: Tensor,
    spec: HARSpec,
    count: int,
    is_differenced: bool,
    basis: KroneckerBasis,
    usable: Usable | None,
) -> Tensor:
    """Only the times that have a gap leave the basis."""
    if usable is None or not basis.bases:
        return har_products(rows, spec, count, is_differenced, usable and usable.cells)
    sums = har_products(rows, spec, count, is_differenced, sent(usable.is_whole[None], rows))
    if not usable.is_whole.all():
        at = sent(np.flatnonzero(~usable.is_whole), rows)
        columns, cells = (
            har_columns(rows, spec, at, is_differenced),
            usable.cells.index_select(1, at),
        )
        step = max(_BLANKED_AT_ONCE // columns.shape[:2].numel(), 64)
        for block, mask in zip(columns.split(step, 2), cells.split(step, 1), strict=True):
            sums += products(_blanked(block, basis, mask))
    return sums


def _blanked(block: Tensor, basis: KroneckerBasis, cells: Tensor) -> Tensor:
    """(coordinates, J, times), with only these (series, times) cells."""
    if not block.numel():
        return block
    rows = basis.out_of(block.flatten(1)).view(block.shape) * cells[:, None]
    return basis.into(rows.flatten(1)).view(block.shape)
