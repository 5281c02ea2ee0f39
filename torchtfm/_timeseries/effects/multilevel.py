"""Slopes that are pooled along the modes of a panel."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._timeseries.effects import tuning

_JITTER = 1e-4  # Of each column's own sum of squares, which float32 needs where they are collinear.


def levels_of(dims: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The modes that each level is pooled over: all, all but one, and none."""
    modes = tuple(mode for mode, size in enumerate(dims) if size > 1)
    by_row = [tuple(other for other in modes if other != mode) for mode in modes]
    return list(dict.fromkeys([modes, *by_row, ()]))


def pooled(values: Tensor, modes: Sequence[int], first: int = 0) -> Tensor:
    """The sums over these modes, of which mode 0 is the axis `first`."""
    return values.sum([first + mode for mode in modes], True) if modes else values


def multilevel_slopes(
    grams: Tensor, crosses: Tensor, inflation: Tensor, together: Tensor
) -> Tensor:
    """`b_i = g + sum_k r_k[i_k] + u_i`: a shared slope, one for each row of each mode, and its own.

    Each level is a ridge regression on what those above it leave, whose prior variances are
    estimated by MacKay's (1992) evidence updates. This is a crossed random-effects model (Gelman
    and Hill, 2007, chapter 13), fitted in one pass.

    Args:
        grams: (fits, d_1, ..., d_K, J, J) sums of the columns' products, for noise of variance 1.
        crosses: (fits, d_1, ..., d_K, J, 1) sums of their products with the target.
        inflation: (levels, J): how much noisier a pooled sum is, since series err together.
        together: (J, J): 1 where two columns are of one term, and so have like variances.

    Returns:
        (fits, d_1, ..., d_K, J).
    """
    slopes = torch.zeros_like(crosses)
    for modes, factors in zip(levels_of(tuple(grams.shape[1:-2])), inflation, strict=True):
        gram, cross = pooled(grams, modes, 1), pooled(crosses - grams @ slopes, modes, 1)
        shape, gram, cross = cross.shape, gram.flatten(1, -3), cross.flatten(1, -3)
        precisions = _precisions(gram, cross, factors, together)
        parts = [
            torch.linalg.solve_ex(_penalized(*fit), target)[0]
            for *fit, target in zip(gram, precisions, cross, strict=True)
        ]
        slopes += torch.stack(parts).view(shape)
    return slopes[..., 0].nan_to_num_(0, 0, 0)


def _precisions(gram: Tensor, cross: Tensor, inflation: Tensor, together: Tensor) -> Tensor:
    """(fits, 1, J) penalties, from (fits, groups, J, J) sums."""
    sizes = gram.diagonal(0, -2, -1)
    start = cross[..., 0].square().sum(1, True) @ together
    variances = start / (sizes.square().sum(1, True) @ together + 1e-20) + 1e-12
    for _ in range(tuning.EVIDENCE_ROUNDS):
        precisions = inflation / variances
        if gram.shape[1] == 1:
            covariance = torch.linalg.inv_ex(_penalized(gram, precisions))[0]
            slopes, shares = (covariance @ cross)[..., 0], (covariance * gram).sum(-1).clamp(0, 1)
        else:  # For the many groups of a lower level, each column is judged alone.
            slopes, shares = cross[..., 0] / (sizes + precisions), sizes / (sizes + precisions)
        squares, measured = slopes.square().sum(1, True), shares.sum(1, True)
        usual = (squares @ together) / (measured @ together + 1e-9)
        variances = (squares + tuning.LIKE_COLUMNS * usual) / (measured + tuning.LIKE_COLUMNS)
        variances = variances.nan_to_num(0, 0) + 1e-12
    return inflation / variances


def _penalized(gram: Tensor, precisions: Tensor) -> Tensor:
    return gram + (precisions + _JITTER * gram.diagonal(0, -2, -1)).diag_embed()
