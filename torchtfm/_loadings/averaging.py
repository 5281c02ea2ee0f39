"""Chen and Lam's first estimators, which sum fibres to average the noise away."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, check_int, per_mode
from torchtfm._fitting.options import Options
from torchtfm._fitting.path import fit_model
from torchtfm._fitting.problem import Estimate, Method, Problem
from torchtfm._linalg.eigen import floored, spectrum
from torchtfm._linalg.modes import rowwise_kron
from torchtfm._loadings.screening import shortlist
from torchtfm._model import FactorModel
from torchtfm._series.block import end_mode
from torchtfm._series.condense import condensed
from torchtfm._series.directions import by_mode, scatters_along
from torchtfm._series.draws import mark_smallest
from torchtfm._series.samples import Samples, Scatters, sample_scatters
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike
from torchtfm.ops._dispatch import fused

_N_SAMPLES = 200
_N_KEEP = 5
_LEAST_SHARED = 5  # With fewer subsets of a mode, the samples would hardly explore it.


def full_sum(x: SeriesLike, rank: RankLike, **options: Unpack[Options]) -> FactorModel:
    """PCA of the sum of all of each mode's fibres.

    It fails where a loading's entries cancel; `pre_averaging` does not. `options` are as in `fit`.
    """
    return fit_model(FULL_SUM, x, rank, options)


def pre_averaging(
    x: SeriesLike,
    rank: RankLike,
    *,
    n_samples: int = _N_SAMPLES,
    n_keep: int = _N_KEEP,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """PCA of the random fibre sums that show the factors best (Chen and Lam, section 3).

    A sample sums the fibres in a product of random subsets of the other modes. Its score is
    lambda_1 / lambda_j of that sum's covariance, and the best samples' covariances are averaged.

    Args:
        n_samples: Samples drawn for each mode (M_0).
        n_keep: Samples kept (M).
        subset_size: Rows drawn from each mode. By default half of them.
        eigen_index: j, counted from 1. By default half of min(T, d_k), and at least 2.
        options: As in `fit`.
    """
    n_samples = check_int(n_samples, "n_samples", 1)
    method = PRE_AVERAGING.using(
        n_samples=n_samples,
        n_keep=check_int(n_keep, "n_keep", 1, n_samples),
        subset_size=subset_size,
        eigen_index=eigen_index,
    )
    return fit_model(method, x, rank, options, generator=generator)


def max_ratio(
    x: SeriesLike,
    rank: RankLike,
    *,
    n_samples: int = _N_SAMPLES,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """`pre_averaging` that keeps only the best sample."""
    method = MAX_RATIO.using(
        n_samples=check_int(n_samples, "n_samples", 1),
        subset_size=subset_size,
        eigen_index=eigen_index,
    )
    return fit_model(method, x, rank, options, generator=generator)


def _sum_all_fibres(problem: Problem) -> Estimate:
    series = problem.series
    total = scatters_along(series, series.like.new_ones(series.members, sum(series.dims), 1))
    return Estimate.of(by_mode(total / series.n_times, series.dims), problem.rank)


def average_best_samples(
    problem: Problem,
    n_samples: int = _N_SAMPLES,
    n_keep: int = _N_KEEP,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
) -> Estimate:
    series, dims = problem.series, problem.series.dims
    halves = [max(size // 2, 1) for size in dims]
    middles = [min(max(min(series.n_times, size) // 2, 2), size) for size in dims]
    sizes = per_mode(halves if subset_size is None else subset_size, "subset_size", dims)
    indices = per_mode(middles if eigen_index is None else eigen_index, "eigen_index", dims)
    if len(dims) == 1:
        return _sum_all_fibres(problem)

    series = condensed(series)
    requests = _draw_samples(series, n_samples, sizes, problem.draws.stream("subsets"))
    requests = [shortlist(series, one, indices[one.mode], n_keep) for one in requests]
    best: dict[int, tuple[Tensor, Scatters]] = {}
    for mode, scatters in sample_scatters(series, requests):
        kept = _best_of_batch(scatters, indices[mode], n_keep)
        if mode in best:
            scores = torch.cat([best[mode][0], kept[0]], 1)
            values = torch.cat([best[mode][1].values, kept[1].values], 1)
            scores, values = _keep_best(scores, values, min(n_keep, scores.shape[1]))
            kept = scores, Scatters(values, scatters.is_root)
        best[mode] = kept
    averages = [best[mode][1].full().sum(1) / (n_keep * series.n_times) for mode in series.modes]
    return Estimate.of(averages, problem.rank)


def _draw_samples(
    series: Series, n_samples: int, sizes: tuple[int, ...], random: np.random.Generator
) -> list[Samples]:
    """As in the paper, with two or more other modes the samples are a product of their subsets."""

    def subsets(mode: int, count: int) -> Tensor:
        return mark_smallest(series.center, random.random((count, series.dims[mode])), sizes[mode])

    divisors = range(_LEAST_SHARED, math.isqrt(n_samples // 2) + 1) if len(sizes) > 2 else ()
    n_shared = max((n for n in divisors if n_samples % n == 0), default=0)
    ends = [end_mode(series.dims, mode) if n_shared else mode for mode in series.modes]
    shared = {end: subsets(end, n_shared) for end in sorted(set(ends)) if n_shared}
    requests = []
    for mode, end in enumerate(ends):
        parts = [subsets(other, n_samples) for other in series.modes if other not in (mode, end)]
        requests.append(Samples(mode, rowwise_kron(parts), shared.get(end)))
    return requests


def _best_of_batch(scatters: Scatters, eigen_index: int, n_keep: int) -> tuple[Tensor, Scatters]:
    _, samples, rows, _ = scatters.values.shape
    step, count = min(eigen_index, rows) - 1, min(n_keep, samples)
    if scatters.is_root:
        scores, values = _keep_best(_score(scatters.compact(), step), scatters.values, count)
    else:
        scores, values = best_samples(scatters.values, step, count)
    return scores, Scatters(values, scatters.is_root)


@fused
def best_samples(matrices: Tensor, step: int, count: int) -> tuple[Tensor, Tensor]:
    """The `count` highest ratios of eigenvalue number 0 to number `step`, and their matrices."""
    return _keep_best(_score(matrices, step), matrices, count)


def _score(matrices: Tensor, step: int) -> Tensor:
    values = spectrum(matrices.flatten(0, 1), 2, step)
    return (values[:, 0] / floored(values)[:, 1]).view(matrices.shape[:2])


def _keep_best(scores: Tensor, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    scores, order = scores.topk(count)
    positions = order.view(*order.shape, 1, 1).expand(-1, -1, *values.shape[2:])
    return scores, values.gather(1, positions)


FULL_SUM = Method("full_sum", _sum_all_fibres)
PRE_AVERAGING = Method("pre_averaging", average_best_samples)
MAX_RATIO = Method("max_ratio", average_best_samples).using(n_keep=1)
