"""The table by mode of a model with one lag, without a pass for each series' shock.

Call the mode's rows a, b and m, and the other modes' cells i and n. With P and Q the powers of
their coefficients, a response is `sum_mn P_am Q_in D_mn M_mb M'_nj`, so its squares over the cells
j are a quadratic form in `P_am M_mb`. Its matrix G_i is only d_k x d_k.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._linalg.modes import multiply_modes
from torchtfm._responses.moving_average import MovingAverage, blocks, one_hot

_LEAST_GAIN = 4  # In arithmetic, below which the plain way is as quick.


def is_quicker(average: MovingAverage, mode: int) -> bool:
    dims, impact = average.state_dims, average.impact
    if len(average.coefficients) > 1 or len(impact.matrices) < 2:
        return False
    cells, size = math.prod(dims), dims[mode]
    own = cells**2 // size * sum(dims) + 2 * size**2 * (cells + size**2)
    return _LEAST_GAIN * own < cells**2 * sum(dims) and bool(impact.scale.all())


def table_by_mode(average: MovingAverage, horizon: int, mode: int) -> Tensor:
    """(d_k, d_k), with rows that sum to 1."""
    impact = average.impact.matrices[mode][0]
    size, inner = len(impact), impact @ impact.T
    variances = impact.new_zeros(average.unit.numel() // size, size)
    for power, grams in _steps(average, horizon, mode):
        for cells in blocks(len(grams), size**2):
            variances[cells] += (power @ (grams[cells] * inner) * power).sum(2)
    table, weights = torch.zeros_like(impact), variances.T.reciprocal()
    for power, grams in _steps(average, horizon, mode):
        for rows in blocks(size, size**2):
            pooled = (weights[rows] @ grams.flatten(1)).view(-1, size, size)
            paths = power[rows, :, None] * impact
            table[rows] += (pooled @ paths * paths).sum(1)
    return table / table.sum(1, True)


def _steps(average: MovingAverage, horizon: int, mode: int) -> Iterator[tuple[Tensor, Tensor]]:
    """P, and each G_i, which the next step overwrites."""
    scale = average.impact.scale[0].movedim(mode, 0)
    size, dims = len(scale), tuple(scale.shape[1:])
    impacts = [matrix[0] for k, matrix in enumerate(average.impact.matrices) if k != mode]
    matrices = [matrix[0] for matrix in average.coefficients[0]]
    powers = [torch.ones_like(matrix[0]).diag() for matrix in matrices]
    grams = scale.new_empty(math.prod(dims), size, size)
    for _ in range(horizon):
        others = [*powers[:mode], *powers[mode + 1 :]]
        for cells in blocks(len(grams), scale.numel()):
            rows = multiply_modes(one_hot(cells, dims, scale), others)
            roots = multiply_modes((rows[:, None] * scale).flatten(0, 1), impacts)
            roots = roots.view(len(rows), size, -1)
            grams[cells] = roots @ roots.mT
        yield powers[mode], grams
        powers = [matrix @ power for matrix, power in zip(matrices, powers, strict=True)]
