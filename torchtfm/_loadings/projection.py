"""Chen and Lam's iterative projection."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._checks import RankLike
from torchtfm._estimation import Options, fit_model
from torchtfm._linalg import Loadings, leading_vectors, select_members
from torchtfm._loadings.averaging import average_best_samples
from torchtfm._model import FactorModel
from torchtfm._problem import Estimate, Method, Problem, Start, Stopping
from torchtfm._series.condense import condensed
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


def _iterate(series: Series, directions: Loadings, stopping: Stopping) -> Estimate:
    """The covariances on which each member stops. Loadings, at rank 1, only if at hand."""
    if len(series.dims) == 1:
        return Estimate((), [series.scatters(directions)[0] / series.n_times], n_iter=1)
    tolerance = stopping.tolerance(series.like.dtype)
    recent: deque[list[Tensor]] = deque(maxlen=_LONGEST_CYCLE)
    trail = series.decide(torch.cat(list(directions), 1))
    periods = np.full(series.members, -1)  # 1 if converged, 0 if unfinished, -1 while running.
    final: Sequence[Tensor] = ()

    for step in range(1, stopping.max_iter + 1):
        recent.appendleft(series.scatters(directions))
        directions = [leading_vectors(scatter, 1) for scatter in recent[0]]
        newest = series.decide(torch.cat(directions, 1))
        distances = _distances(trail, newest, series.dims)
        trail = np.concatenate([newest, trail[..., : _LONGEST_CYCLE - 1]], 2)
        if step < stopping.max_iter and distances.min() >= tolerance:
            continue
        period = _period(distances, tolerance)
        ending = (periods < 0) & ((period > 0) | (step == stopping.max_iter))
        if ending.any():
            periods[ending] = period[ending]
            choices = np.where(ending, np.where(period > 0, period, len(recent)), 1)
            best = _best_state(series, recent, choices)
            final = select_members(series.tensor(ending), best, final) if final else best
            if periods.min() >= 0:
                break
    kinds = set(periods.tolist())
    return Estimate(
        directions if final is recent[0] else (),
        [scatter / series.n_times for scatter in final],
        converged=kinds == {1},
        n_iter=step,
        cycle=max(kinds - {1}, default=0),
    )


def _distances(trail: NDArray[Any], newest: NDArray[Any], dims: tuple[int, ...]) -> NDArray[Any]:
    """(members, steps back): the sine of the angle to earlier directions, in the worst mode.

    Both arrays hold all modes' directions end to end, along axis 1.
    """
    starts = [0, *itertools.accumulate(dims[:-1])]
    cosines = np.add.reduceat(trail * newest, starts, 1)
    outside = trail - cosines.repeat(dims, 1) * newest
    sines: NDArray[Any] = np.sqrt(np.add.reduceat(outside * outside, starts, 1).max(1))
    return sines


def _period(distances: NDArray[Any], tolerance: float) -> NDArray[Any]:
    """The fewest steps after which each member is back where it was, or 0."""
    returned = distances < tolerance
    returned[:, 1:] &= distances[:, :1] > _CYCLE_WIDTH * tolerance
    return np.where(returned.any(1), returned.argmax(1) + 1, 0)


def _best_state(
    series: Series, recent: Sequence[list[Tensor]], choices: NDArray[Any]
) -> Sequence[Tensor]:
    """Of each member's last `choices` states, the one whose two leading loadings explain most."""
    states = list(recent)[: choices.max()]
    if len(states) == 1:
        return states[0]
    with torch.no_grad():
        rank = [min(size, 2) for size in series.dims]
        candidates = [Estimate.of(state, rank).loadings for state in states]
        explained = series.total(
            lambda block: [block.factors(c).square().flatten(1).sum(1) for c in candidates]
        )
        eligible = series.tensor(np.arange(len(states))[:, None] < choices)
        winner = torch.stack(explained).where(eligible, -1).argmax(0)
    members = torch.arange(series.members, device=winner.device)
    return [torch.stack(options)[winner, members] for options in zip(*states, strict=True)]


ITERATIVE_PROJECTION = Method("iterative_projection", project_iteratively, is_differentiable=True)
