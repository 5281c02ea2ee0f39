"""Pre-averaging, iterative projection and the bootstrap's vote of a small series, in one call.

It draws the same keys as those stages do, and so gives their answer.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._estimation.problem import Estimate
from torchtfm._factor import tuning
from torchtfm._factor.loadings.averaging import default_eigen_indices, halves, shared_subsets
from torchtfm._factor.loadings.projection import iterate
from torchtfm._factor.loadings.projection_fast_path import MOST_HALVINGS, MOST_NUMBERS
from torchtfm._factor.rank.voting import Ballot, Count
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter
from torchtfm._series.condense import condensed
from torchtfm._series.draws import Draws
from torchtfm._series.samples import may_repeat
from torchtfm._series.screening import rounding_of
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused

_LONGEST_MODE = 48  # Whose subsets the kernel draws.
_LEAST_SCREENED = 4e6  # Multiply-adds. Screening costs no Python here, so it pays early.


class ModePlan(NamedTuple):
    subset_size: int
    eigen_step: int
    summed_first: int  # The mode whose subsets are shared, or else this one.
    screens_subsets: bool
    screens_resamples: bool
    rounding: float


class Plan(NamedTuple):
    modes: tuple[ModePlan, ...]
    n_times: int
    n_samples: int
    n_keep: int
    n_shared: int
    n_resamples: int
    most_steps: int
    tolerance: float
    n_keys: tuple[int, int]  # For the subsets, and for the resamples.


def polled_in_one_call(
    series: Series, draws: Draws, n_resamples: int, ballot: Ballot
) -> list[Count] | None:
    """None where that does not suit. Whatever it finds of the projection, the series keeps."""
    if not (series.is_whole and series.like.is_cpu) or torch.is_grad_enabled():
        return None
    short, stopping = condensed(series), tuning.PROJECTION
    plan = _plan(series.dims, short.source.length, series.n_times, series.like.dtype, n_resamples)
    if plan is None or any(may_repeat(short, mode) for mode in series.modes):
        return None
    keys = [
        draws.stream(p).random(n)
        for p, n in zip(("subsets", "resamples"), plan.n_keys, strict=True)
    ]
    if (found := default_run(*short.whole()[:2], plan, keys, ballot)) is None:
        return None
    directions, solved, steps, counts = found
    series.progress.advance(2 + steps)
    if not steps:
        series.once(stopping, lambda: iterate(short, directions, stopping))
        return None
    matrices = [Scatter(scatter, series.n_times, *known) for scatter, *known in solved]
    series.once(stopping, lambda: Estimate(directions, matrices, n_iter=steps))
    return counts


@fused
def default_run(
    x: Tensor, center: Tensor, plan: Plan, keys: list[np.ndarray], ballot: Ballot
) -> tuple[Loadings, list[tuple[Tensor, ...]], int, list[Count]] | None:
    """The directions; each scatter, with its spectrum and loadings; the steps; and the counts.

    After no steps, there are only the directions of pre-averaging.
    The stages themselves are the kernel's twin, and None leaves the work to them.
    """
    return None


@functools.lru_cache(maxsize=64)
def _plan(
    dims: tuple[int, ...], rows: int, n_times: int, dtype: torch.dtype, n_resamples: int
) -> Plan | None:
    cells, n_samples = math.prod(dims), tuning.N_SAMPLES
    n_shared, ends = shared_subsets(dims, n_samples)
    growth = max(n_shared / min(dims[end] for end in ends), 1)
    if max(dims) > min(_LONGEST_MODE, n_times) or rows * cells * growth > MOST_NUMBERS:
        return None
    modes, n_keys = [], n_shared * sum(dims[end] for end in set(ends))
    settings = zip(dims, halves(dims), default_eigen_indices(dims, n_times), ends, strict=True)
    for mode, (size, half, index, end) in enumerate(settings):
        summed = cells // (dims[end] if n_shared else 1)
        works = n_samples * (summed + size * size / 2), n_resamples * (cells + size * size / 2)
        screens = (dtype == torch.float64 and rows * work >= _LEAST_SCREENED for work in works)
        rounding = rounding_of(cells, rows, size)
        modes.append(ModePlan._make([half, index - 1, end, *screens, rounding]))
        n_keys += n_samples * sum(d for other, d in enumerate(dims) if other not in (mode, end))
    counts = n_times, n_samples, tuning.N_KEEP, n_shared, n_resamples
    stopping = min(tuning.PROJECTION.max_iter, MOST_HALVINGS), tuning.PROJECTION.tolerance(dtype)
    return Plan(
        tuple(modes), *counts, *stopping, (n_keys, n_resamples * sum(cells // d for d in dims))
    )
