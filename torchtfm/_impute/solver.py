"""Preconditioned conjugate gradients on a panel's gaps, which a GPU can run without a wait."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm.ops._dispatch import kernel
from torchtfm.ops._teams import VECTOR_STRETCH

_SPARE_STEPS = 2
_TINY = 1e-30

Product = Callable[[Tensor], Tensor]


class CGTolerance(NamedTuple):
    most_steps: int
    small_move: float  # As a share of the largest squared step.


class GapSolver:
    """Serves one solve after another with like systems, which need about as many steps.

    So only the first shows the host when it ended, and the others stop soon after that step. On a
    GPU the steps between a solve's end and that are void, and change no answer.
    """

    def __init__(self, tolerance: CGTolerance) -> None:
        self._tolerance, self._count = tolerance, 0
        self._progress: Tensor

    def solve(
        self,
        solution: Tensor,
        residual: Tensor,
        direction: Tensor,
        gaps: Tensor,
        times: Product,
        preconditioned: Product,
    ) -> None:
        """In place. The residual is zero where `gaps` is, and the direction is only memory."""
        most, small_move = self._tolerance
        if (count := self._count) == 1:
            most = min(most, int(self._progress[2]) + _SPARE_STEPS)
        self._tolerance, self._count = CGTolerance(most, small_move), count + 1
        # The last size, the largest move, and how many steps are yet known to be needed.
        progress = sent([1.0, 0.0, 1.0], solution)
        direction.zero_()
        for step in range(1, most + 1):
            sums = next_direction(direction, residual, preconditioned(residual), gaps, progress)
            vectors = solution, residual, direction, times(direction), gaps
            progress = conjugate_step(*vectors, sums, progress, step, small_move)
            del vectors
            if solution.is_cpu and progress[2] <= step:
                break
        self._progress = progress


@kernel
def next_direction(
    direction: Tensor, residual: Tensor, image: Tensor, gaps: Tensor, progress: Tensor
) -> Tensor:
    """Overwrites the direction, and gives the size `r' M r` and then its squares, by stretches."""
    size = _dot(residual, image).clamp_min(_TINY)
    flat = direction.mul_(size / progress[0]).addcmul_(image, gaps).view(-1)
    padded = torch.constant_pad_nd(flat, [0, -len(flat) % VECTOR_STRETCH])
    return torch.cat([size[None], padded.square_().view(-1, VECTOR_STRETCH).sum(1)])


@kernel
def conjugate_step(
    solution: Tensor,
    residual: Tensor,
    direction: Tensor,
    image: Tensor,
    gaps: Tensor,
    sums: Tensor,
    progress: Tensor,
    number: int,
    small_move: float,
) -> Tensor:
    """Overwrites the solution and the residual, and gives the progress after that."""
    size, curvature = sums[0], _dot(direction, image)
    step = (size / curvature).where((curvature > _TINY) & (progress[2] >= number), 0)
    solution.addcmul_(direction, step)
    residual.addcmul_(image * gaps, step, value=-1)
    move = step.square() * sums[1:].sum()
    largest = progress[1].maximum(move)
    return torch.stack([size, largest, progress[2] + (move > small_move * largest)])


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.view(-1), b.view(-1))
