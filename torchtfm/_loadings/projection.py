"""Chen and Lam's iterative projection."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import RankLike
from torchtfm._fitting.options import Options
from torchtfm._fitting.path import fit_model
from torchtfm._fitting.problem import Estimate, Method, Problem, Start, Stopping
from torchtfm._linalg.modes import Loadings
from torchtfm._loadings.averaging import average_best_samples
from torchtfm._model import FactorModel
from torchtfm._series.condense import condensed
from torchtfm._series.directions import by_mode, scatters_along, turned
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_STOPPING = Stopping(max_iter=30, tol=1e-4)
_LONGEST_CYCLE = 4
_CYCLE_WIDTH = 100  # States that differ by fewer tolerances than this are still converging.


def iterative_projection(
    x: SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = _STOPPING.max_iter,
    tol: float = _STOPPING.tol,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """Project on the strongest direction of the other modes, and repeat (Chen and Lam, section 4).

    All modes are updated at once. That can cycle, and does on the paper's own data. From a cycle
    or an unfinished run, the result is the recent state that explains the most variance at rank
    2, and the model's `cycle` and `converged` say so.

    Args:
        start: A model, or a (d_k, n) tensor for each mode, whose first columns are the first
            directions. By default those of `pre_averaging`.
        max_iter: The most projections to make. 1 is exactly one.
        tol: Stop once no direction turns by more than this angle.
        options: As in `fit`.
    """
    method = ITERATIVE_PROJECTION.using(stopping=Stopping(max_iter, tol))
    return fit_model(method, x, rank, options, start=start, generator=generator)


def project_iteratively(problem: Problem, stopping: Stopping = _STOPPING) -> Estimate:
    series = problem.series
    if problem.start is not None:
        state = _iterate(series, [loading[..., :1] for loading in problem.start], stopping)
    elif stopping in series.memo:
        state = series.memo[stopping]
    else:
        first = average_best_samples(problem._replace(rank=(1,) * len(series.dims)))
        state = series.memo[stopping] = _iterate(condensed(series), first.loadings, stopping)
    if state.loadings and max(problem.rank) == 1:
        return state
    return state._replace(loadings=Estimate.of(state.matrices, problem.rank).loadings)


def _iterate(series: Series, start: Loadings, stopping: Stopping) -> Estimate:
    """The covariances on which each member stops. Loadings, at rank 1, only if at hand."""
    dims, directions = series.dims, torch.cat(list(start), 1)
    if len(dims) == 1:
        covariance = by_mode(scatters_along(series, directions) / series.n_times, dims)
        return Estimate((), covariance, n_iter=1)
    tolerance = stopping.tolerance(series.like.dtype)
    trail: deque[Tensor] = deque(maxlen=_LONGEST_CYCLE)  # Earlier directions, the latest first.
    recent: deque[Tensor] = deque(maxlen=_LONGEST_CYCLE)  # The scatters that each of them gave.
    final: Tensor | None = None
    periods = [-1] * series.members  # 1 if converged, 0 if unfinished, -1 while running.

    for step in range(1, stopping.max_iter + 1):
        trail.appendleft(directions)
        recent.appendleft(scatters_along(series, directions))
        directions, sines = turned(series, recent[0], trail)
        otherwise = 0 if step == stopping.max_iter else -1
        endings = {
            member: period
            for member, row in enumerate(sines.tolist())
            if periods[member] < 0 and (period := _period(row, tolerance) or otherwise) >= 0
        }
        if not endings:
            continue
        best = _best_state(series, recent, endings)
        if final is not None:
            best = final.where(series.tensor(np.array(periods)[:, None] >= 0), best)
        final, periods = best, [endings.get(member, old) for member, old in enumerate(periods)]
        if min(periods) >= 0:
            break
    assert final is not None  # Every member ends at the last step, if not before.
    kinds = set(periods)
    return Estimate(
        directions.split_with_sizes(dims, 1) if final is recent[0] else (),
        by_mode(final / series.n_times, dims),
        converged=kinds == {1},
        n_iter=step,
        cycle=max(kinds - {1}, default=0),
    )


def _period(sines: list[float], tolerance: float) -> int:
    """The fewest steps after which the directions are back where they were, or 0."""
    if sines[0] <= _CYCLE_WIDTH * tolerance:
        return int(sines[0] < tolerance)
    return next((back for back, sine in enumerate(sines, 1) if sine < tolerance), 0)


def _best_state(series: Series, recent: Sequence[Tensor], periods: dict[int, int]) -> Tensor:
    """Of the states in each member's period, the one whose two leading loadings explain most."""
    choices = [periods.get(member, 1) or len(recent) for member in range(series.members)]
    states = list(recent)[: max(choices)]
    if len(states) == 1:
        return states[0]
    with torch.no_grad():
        rank = [min(size, 2) for size in series.dims]
        candidates = [Estimate.of(by_mode(state, series.dims), rank).loadings for state in states]
        explained = series.total(
            lambda block: [block.factors(c).square().flatten(1).sum(1) for c in candidates]
        )
        eligible = series.tensor(np.arange(len(states))[:, None] < choices)
        winner = torch.stack(explained).where(eligible, -1).argmax(0)
    members = torch.arange(series.members, device=winner.device)
    return torch.stack(states)[winner, members]


ITERATIVE_PROJECTION = Method("iterative_projection", project_iteratively, is_differentiable=True)
