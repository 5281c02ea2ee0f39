"""Draws the gaps under the autoregression itself. A smooth fill has too little noise to be data."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._forecast import tuning
from torchtfm._forecast.tensor_ar.estimation import best_start, by_lag, sweeps
from torchtfm._forecast.tensor_ar.noise import noise_of
from torchtfm._forecast.tensor_ar.recursion import Coefficients, next_value
from torchtfm._linalg.conjugate import solve_rows
from torchtfm._linalg.eigen import roots_and_inverses
from torchtfm._linalg.modes import multiply_modes
from torchtfm._series.series import Series

_TOLERANCE, _MOST_STEPS = 1e-3, 100  # Of conjugate gradients.
_LEAST_VARIANCE = 1e-3  # Of a direction of the noise's correlations.


def with_drawn_gaps(filled: Series, is_gap: Tensor | None, lags: int) -> Series:
    """Stochastic EM (Celeux and Diebolt, 1985), from a first fill. The seed is fixed."""
    if is_gap is None or not is_gap.any():
        return filled
    series, matrices, rng = filled, best_start(filled, lags), np.random.default_rng(0)
    for _ in range(tuning.GAP_ROUNDS):
        run = sweeps(series, matrices, False)
        matrices = next(itertools.islice(run, tuning.TRIAL_SWEEPS - 1, None)).matrices
        coefficients = [[matrix[0] for matrix in lag] for lag in by_lag(matrices)]
        noise = noise_of(series, coefficients)
        correlations = [matrix[0] for matrix in noise.correlations]
        x = series.whole().centred()[0]
        white = series.tensor(rng.standard_normal(x.shape))
        rows = drawn(x, is_gap, coefficients, noise.deviations[0], correlations, white)
        series = Series(series.source.holding(rows[None]), None, series.progress)
    return series


def drawn(
    x: Tensor,
    is_gap: Tensor,
    coefficients: Coefficients,
    deviations: Tensor,
    correlations: Sequence[Tensor],
    white: Tensor,
) -> Tensor:
    """The gaps whose whitened errors come nearest to `white` are a draw from their distribution.

    This is perturbation and optimisation (Papandreou and Yuille, 2010).
    """
    lags, length = len(coefficients), len(x)
    unit = deviations.where(deviations > 0, 1)
    whiteners = [roots_and_inverses(matrix[None], _LEAST_VARIANCE)[1][0] for matrix in correlations]
    adjoints = [[matrix.mT for matrix in matrices] for matrices in coefficients]

    def filtered(rows: Tensor, matrices: Coefficients) -> Tensor:
        padded = torch.cat([rows.new_zeros(lags, *rows.shape[1:]), rows])
        return rows - next_value(matrices, [padded[n : n + length] for n in range(lags)][::-1])

    def errors(rows: Tensor) -> Tensor:
        return multiply_modes(filtered(rows, coefficients) / unit, whiteners)

    def pulled_back(whitened: Tensor) -> Tensor:
        rows = multiply_modes(whitened, [matrix.mT for matrix in whiteners]) / unit
        return (filtered(rows.flip(0), adjoints).flip(0) * unit * is_moved).reshape(1, -1)

    def image(moves: Tensor) -> Tensor:
        return pulled_back(errors(moves.view_as(x) * unit))

    is_moved = is_gap & (deviations > 0)
    target = pulled_back(white - errors(x))
    moves = solve_rows(image, target, torch.ones_like(target), _TOLERANCE, _MOST_STEPS)
    return x + moves.view_as(x) * unit
