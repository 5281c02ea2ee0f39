"""The usual run of iterative projection on a small series, in one call.

While each step turns the directions at most half as far as the last, they cannot come round to an
earlier state. So such a run needs none of the bookkeeping in `settle`, and ends where that would.
"""

import torch
from torch import Tensor

from torchtfm._estimation.problem import Estimate, Stopping
from torchtfm._linalg import krylov
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter, is_wide
from torchtfm._series.directions import directional_scatters, next_directions
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused

MOST_NUMBERS = 1 << 21  # With more, the steps of a failed try cost more than a good one saves.
MOST_HALVINGS = 64


def converged_quickly(series: Series, start: Loadings, stopping: Stopping) -> Estimate | None:
    """None if the run is not of that kind, or the series does not suit."""
    tolerance = stopping.tolerance(series.like.dtype)
    if not tolerance or not _suits_one_call(series):
        return None
    x, center, *_ = series.whole()
    most = min(stopping.max_iter, MOST_HALVINGS)
    directions, scatters, steps = halving_run(x, center, start, tolerance, most)
    if not steps:
        return None
    series.progress.advance(steps)
    return Estimate(directions, [Scatter(s, series.n_times) for s in scatters], n_iter=steps)


def _suits_one_call(series: Series) -> bool:
    longest = max(series.dims)
    return (
        series.is_whole
        and series.like.is_cpu
        and series.batch_size == 1
        and series.source.length * series.cells <= MOST_NUMBERS
        and longest < krylov.LEAST_SIZE
        and not is_wide(series.n_times, longest)
        and not torch.is_grad_enabled()
    )


@fused
def halving_run(
    x: Tensor, center: Tensor, directions: Loadings, tolerance: float, most: int
) -> tuple[Loadings, list[Tensor], int]:
    """The last directions and their scatters, and the steps taken, or 0 if it did not converge."""
    last = 2.0
    for step in range(1, most + 1):
        scatters = directional_scatters(x, center, directions)
        directions, sines = next_directions(x, scatters, [directions])
        if (sine := sines.item()) < tolerance:
            return directions, scatters, step
        if not sine <= last / 2:
            break
        last = sine
    return directions, scatters, 0
