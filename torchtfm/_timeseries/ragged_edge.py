"""The ragged edge: the last time points, at which only some series have been published."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchtfm._linalg.conjugate import solve_rows
from torchtfm._timeseries.basis.kronecker import KroneckerBasis

LONGEST_EDGE = 32  # Each of its time points costs a solve, so earlier gaps are only interpolated.
_TOLERANCE, _MOST_STEPS = 3e-3, 50  # Of conjugate gradients.


def publication_lags(values: Tensor) -> Tensor:
    """(series, 1): the time points since each of the (series, T) rows last had a value."""
    order = torch.arange(1, values.shape[-1] + 1, device=values.device)
    return values.shape[-1] - (order * ~values.isnan()).amax(-1, True)


def filter_step(
    expected: Tensor,
    cells: Tensor,
    gain: Callable[[Tensor, Tensor], Tensor] | None = None,
    measure: Callable[[Tensor], Tensor] = lambda state: state,
) -> Tensor:
    """Kalman's (1960) update, `s + K (y - H s)`, on those of the `cells` y that are not NaN.

    Args:
        expected: The state s, as forecast from the times before.
        gain: K, given the innovations and the mask of the observed cells. With none, the state is
            the cells themselves, and their errors are independent.
        measure: H, which gives the cells that a state implies.
    """
    observed = ~cells.isnan()
    if gain is None:
        return cells.where(observed, expected)
    return expected + gain((cells - measure(expected)).where(observed, 0), observed)


def kronecker_gain(
    basis: KroneckerBasis, variance: Tensor, innovations: Tensor, observed: Tensor
) -> Tensor:
    """`S[:, o] S[o, o]^-1 v_o`, for errors of covariance `S = U diag(variance) U'`.

    Where most cells are observed, the smaller system in the precision matrix is solved instead.
    """

    def times(spectrum: Tensor, column: Tensor) -> Tensor:
        return basis.out_of(spectrum * basis.into(column))

    def solved(spectrum: Tensor, cells: Tensor, target: Tensor) -> Tensor:
        def image(rows: Tensor) -> Tensor:
            return (times(spectrum, rows.mT) * cells).mT

        diagonal = basis.variances(spectrum).mT
        return solve_rows(image, (target * cells).mT, diagonal, _TOLERANCE, _MOST_STEPS).mT

    is_sparse = 2 * observed.sum(-2, True) < observed.shape[-2]
    cells = observed == is_sparse
    spectrum = variance.where(is_sparse, 1 / variance)
    found = solved(spectrum, cells, innovations.where(is_sparse, times(spectrum, innovations)))
    return times(variance, found).where(is_sparse, innovations - found)
