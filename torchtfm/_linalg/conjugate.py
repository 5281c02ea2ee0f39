"""Conjugate gradients for many systems at once."""

from collections.abc import Callable

import torch
from torch import Tensor


def solve_rows(
    times: Callable[[Tensor], Tensor],
    target: Tensor,
    diagonal: Tensor | float,
    tolerance: float,
    most_steps: int,
) -> Tensor:
    """Solves `times(x) = target` for each row of the last axis, preconditioned by `diagonal`.

    A row stops once it is solved, so its answer does not depend on the others.
    """
    solution, residual = torch.zeros_like(target), target
    direction = residual / diagonal
    size = (residual * direction).sum(-1, True)
    enough = tolerance**2 * size
    for _ in range(most_steps):
        is_open = size > enough
        if not is_open.any():
            break
        image = times(direction)
        curvature = (direction * image).sum(-1, True)
        is_open = is_open & (curvature > 0)
        step = is_open * size / curvature.where(is_open, 1)
        solution, residual = solution + step * direction, residual - step * image
        scaled = residual / diagonal
        size, last = is_open * (residual * scaled).sum(-1, True), size
        direction = scaled + size / last.where(is_open, 1) * direction
    return solution
