"""Fits a product of autoregressions to each coordinate of a panel."""

import functools

from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.filters import convolved
from torchtfm._timeseries.basis.kronecker import KroneckerBasis
from torchtfm._timeseries.har import HARSpec, Select


def fit_multiplicative_ar(
    coordinates: Tensor,
    length: int,
    specs: list[HARSpec],
    basis: KroneckerBasis,
    usable: Tensor | None,
    bias: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The lag polynomial `a_1(L) ... a_n(L)`, its innovations' variance, and the innovations.

    This is Box and Jenkins' (1970) multiplicative seasonal form, fitted one factor at a time.
    Only the first `length` times are fitted, and of those only the `usable` cells. The innovations
    end where the coordinates do.
    """
    unfitted = coordinates.shape[1] - length
    has_gaps = [] if usable is None else usable.logical_not().any(0).tolist()

    def selection(count: int) -> tuple[Select | None, Tensor]:
        """For the last `count` of the fitted times."""
        if usable is None:
            return None, coordinates.new_full((len(coordinates),), count)
        mask = usable[:, length - count : length]
        select = functools.partial(_blanked, basis, mask, has_gaps[length - count : length])
        return select, basis.variances(mask.sum(1, True).float())[:, 0]

    def stage(spec: HARSpec, rows: Tensor) -> tuple[Tensor, Tensor]:
        regressors = spec.regressors(rows)
        count = regressors[0].shape[1] - unfitted
        fitted = [rows[:, : spec.warm_up + count], *(r[:, :count] for r in regressors)]
        if spec.unit_root and spec.period > 1:
            # On levels with a unit root, the latest cycle would always look the best.
            fitted = [part.diff() for part in fitted]
            count -= 1
        slopes = spec.fit(fitted[0], fitted[1:], *selection(count), bias * (spec.period > 1))
        return spec.polynomial(slopes), spec.residuals(rows, regressors, slopes)

    # Each factor is fitted to what the ones before it leave.
    polynomial, residuals = stage(specs[0], coordinates)
    for spec in specs[1:]:
        factor, residuals = stage(spec, residuals)
        polynomial = convolved(polynomial, factor, polynomial.shape[1] + spec.max_lag)

    fitted = residuals[:, : residuals.shape[1] - unfitted]
    select, counts = selection(fitted.shape[1])
    fitted = fitted if select is None else select(fitted[:, None], slice(None))[:, 0]
    variance = fitted.square().sum(1, True) / counts[:, None].clamp_min(1)
    return polynomial.contiguous(), variance, residuals


def _blanked(
    basis: KroneckerBasis, mask: Tensor, has_gaps: list[bool], block: Tensor, span: slice
) -> Tensor:
    """Coordinates without the masked cells. If few times have any, only those leave the basis."""
    times, mask = [t for t, flag in enumerate(has_gaps[span]) if flag], mask[:, None, span]
    if not times:
        return block

    def masked(coordinates: Tensor, cells: Tensor) -> Tensor:
        rows = basis.out_of(coordinates.flatten(1)).view(coordinates.shape) * cells
        return basis.into(rows.flatten(1)).view(coordinates.shape)

    if 4 * len(times) > block.shape[2]:
        return masked(block, mask)
    at = sent(times, block)
    return block.index_copy(2, at, masked(block[..., at], mask[..., at]))
