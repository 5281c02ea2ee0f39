"""Chen and Lam's iterative projection."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Unpack

import torch
from torch import Tensor

from torchtfm._base.checks import RankLike
from torchtfm._estimation.iteration import Step, settle
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Estimate, Method, Problem, Start, Stopping
from torchtfm._estimation.settings import keeps
from torchtfm._factor import tuning
from torchtfm._factor.loadings.averaging import average_best_samples, sum_all_fibres
from torchtfm._factor.loadings.projection_fast_path import converged_quickly
from torchtfm._factor.pipeline import fit_model
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.subspaces import largest_change
from torchtfm._model import FactorModel
from torchtfm._series.condense import condensed
from torchtfm._series.directions import covariances_along, leading_directions
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike


@keeps("max_iter", "tol")
def iterative_projection(
    x: SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = tuning.PROJECTION.max_iter,
    tol: float = tuning.PROJECTION.tol,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """Project on the strongest direction of the other modes, and repeat (Chen and Lam, section 4).

    With q_j the leading direction of mode j, the loadings of mode k are the leading eigenvectors of
    `mean_t y_t y_t'`, for `y_t = mat_k(X_t) kron_{j != k} q_j`. All modes are updated at once. That
    can cycle, and does on the paper's own data. From a cycle or an unfinished run, the result is
    the recent state that explains the most variance at rank 2, and the model's `cycle` gives a
    cycle's length. Under the default `max_iter` and `tol`, such a run counts as `converged` if its
    states agree on the loadings.

    Args:
        start: A model, or a (d_k, n) tensor for each mode, whose first columns are the first
            directions. By default those of `pre_averaging`.
        max_iter: The most projections to make. 1 is exactly one.
        tol: Stop once no direction turns by more than this angle.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.iterative_projection(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    method = ITERATIVE_PROJECTION.using(stopping=Stopping(max_iter, tol))
    return fit_model(method, x, rank, options, start=start, generator=generator)


def project_iteratively(problem: Problem, stopping: Stopping = tuning.PROJECTION) -> Estimate:
    series = problem.series
    if len(series.dims) == 1:  # There is no other mode to project on.
        return sum_all_fibres(problem)._replace(n_iter=1)

    def from_pre_averaging() -> Estimate:
        first = average_best_samples(Problem(series, (1,) * len(series.dims), problem.draws))
        return iterate(condensed(series), first.loadings, stopping)

    if problem.start is None:
        return series.once(stopping, from_pre_averaging).at_rank(problem.rank)
    start = [loading[..., :1] for loading in problem.start]
    return iterate(series, start, stopping).at_rank(problem.rank)


def _estimate(problem: Problem, stopping: Stopping = tuning.PROJECTION) -> Estimate:
    estimate = project_iteratively(problem, stopping)
    if (
        not estimate.converged
        and stopping == tuning.PROJECTION
        and _states_agree(problem, estimate)
    ):
        return estimate._replace(converged=True)
    return estimate


def _states_agree(problem: Problem, estimate: Estimate) -> bool:
    """Factors of like strength can take turns to lead, which moves no loading space."""
    series, directions = problem.series, [loading[..., :1] for loading in estimate.loadings]
    with torch.no_grad():
        count = (estimate.cycle or tuning.LONGEST_PROJECTION_CYCLE) - 1
        others = itertools.islice(_projections(series, directions), count)
        changes = [
            largest_change(estimate.loadings, step.state.at_rank(problem.rank).loadings)
            for step in others
        ]
        return bool(series.decide(torch.stack(changes).amax()) < tuning.HARMLESS_CYCLE)


def iterate(series: Series, start: Loadings, stopping: Stopping) -> Estimate:
    quick = converged_quickly(series, start, stopping)
    return quick or settle(series, _projections(series, start), stopping, _explained_at_rank_2)


def _projections(series: Series, directions: Loadings) -> Iterator[Step]:
    earlier: list[Loadings] = []
    while True:
        earlier = [directions, *earlier][: tuning.LONGEST_PROJECTION_CYCLE]
        covariances = covariances_along(series, directions)
        directions, sines = leading_directions(series, covariances, earlier)
        yield Step(Estimate(directions, covariances), sines)


def _explained_at_rank_2(series: Series, states: Sequence[Estimate]) -> Tensor:
    rank = tuple(min(size, 2) for size in series.dims)
    candidates = [state.at_rank(rank).loadings for state in states]
    explained = series.total(lambda block: [block.explained(c) for c in candidates])
    return torch.stack(explained)


ITERATIVE_PROJECTION = Method("iterative_projection", _estimate, is_differentiable=True)
