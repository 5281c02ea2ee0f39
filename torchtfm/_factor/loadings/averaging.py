"""Chen and Lam's first estimators, which sum fibres to average the noise away."""

from __future__ import annotations

import math
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, check_int, per_mode
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Estimate, Method, Problem
from torchtfm._estimation.settings import keeps
from torchtfm._factor import tuning
from torchtfm._factor.pipeline import fit_model
from torchtfm._linalg.modes import rowwise_kron
from torchtfm._model import FactorModel
from torchtfm._series.block import end_mode
from torchtfm._series.condense import condensed
from torchtfm._series.directions import covariances_along
from torchtfm._series.draws import random_subsets
from torchtfm._series.samples import Samples
from torchtfm._series.selection import mean_of_best
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike


def full_sum(x: SeriesLike, rank: RankLike, **options: Unpack[Options]) -> FactorModel:
    """The leading eigenvectors of `mean_t s_t s_t'`, where `s_t = mat_k(X_t) 1` sums all fibres.

    This is Chen and Lam's first estimator. It fails where a loading's entries cancel, and
    `pre_averaging` does not.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.full_sum(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    return fit_model(FULL_SUM, x, rank, options)


@keeps("n_samples", "n_keep", "subset_size", "eigen_index")
def pre_averaging(
    x: SeriesLike,
    rank: RankLike,
    *,
    n_samples: int = tuning.N_SAMPLES,
    n_keep: int = tuning.N_KEEP,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """PCA of the random fibre sums that show the factors best (Chen and Lam, section 3).

    A sample sums the fibres in a product of random subsets of the other modes. Its score is
    `lambda_1 / lambda_j` of that sum's covariance, and the best samples' covariances are averaged.

    Args:
        n_keep: Samples kept (M).

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.pre_averaging(x, 2, n_keep=10).loadings]
        [(10, 2), (8, 2)]
    """
    n_samples = check_int(n_samples, "n_samples", 1)
    method = PRE_AVERAGING.using(
        n_samples=n_samples,
        n_keep=check_int(n_keep, "n_keep", 1, n_samples),
        subset_size=subset_size,
        eigen_index=eigen_index,
    )
    return fit_model(method, x, rank, options, generator=generator)


@keeps("n_samples", "subset_size", "eigen_index")
def max_ratio(
    x: SeriesLike,
    rank: RankLike,
    *,
    n_samples: int = tuning.N_SAMPLES,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """`pre_averaging` that keeps only the sample of the largest `lambda_1 / lambda_j`.

    This is Chen and Lam's maximum eigenvalue ratio estimator.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.max_ratio(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    method = MAX_RATIO.using(
        n_samples=check_int(n_samples, "n_samples", 1),
        subset_size=subset_size,
        eigen_index=eigen_index,
    )
    return fit_model(method, x, rank, options, generator=generator)


def sum_all_fibres(problem: Problem) -> Estimate:
    series = problem.series
    ones = [series.like.new_ones(series.batch_size, size, 1) for size in series.dims]
    return Estimate.of(covariances_along(series, ones), problem.rank)


def average_best_samples(
    problem: Problem,
    n_samples: int = tuning.N_SAMPLES,
    n_keep: int = tuning.N_KEEP,
    subset_size: RankLike | None = None,
    eigen_index: RankLike | None = None,
) -> Estimate:
    series, dims = problem.series, problem.series.dims
    middles = default_eigen_indices(dims, series.n_times)
    sizes = per_mode(halves(dims) if subset_size is None else subset_size, "subset_size", dims)
    indices = per_mode(middles if eigen_index is None else eigen_index, "eigen_index", dims)
    if len(dims) == 1:
        return sum_all_fibres(problem)

    series = condensed(series)
    samples = _draw_samples(series, n_samples, sizes, problem.draws.stream("subsets"))
    return Estimate.of(mean_of_best(series, samples, indices, n_keep), problem.rank)


def halves(dims: tuple[int, ...]) -> list[int]:
    return [max(size // 2, 1) for size in dims]


def default_eigen_indices(dims: tuple[int, ...], n_times: int) -> list[int]:
    return [min(max(min(n_times, size) // 2, 2), size) for size in dims]


def shared_subsets(dims: tuple[int, ...], n_samples: int) -> tuple[int, list[int]]:
    """How many of an end mode's subsets the samples share; and each mode's end, or else itself."""
    most = math.isqrt(n_samples // 2) if len(dims) > 2 else 0
    divisors = range(tuning.LEAST_SHARED_SUBSETS, most + 1)
    n_shared = max((n for n in divisors if n_samples % n == 0), default=0)
    return n_shared, [end_mode(dims, mode) if n_shared else mode for mode in range(len(dims))]


def _draw_samples(
    series: Series, n_samples: int, sizes: tuple[int, ...], random: np.random.Generator
) -> list[Samples]:
    """As in the paper, with two or more other modes the samples are a product of their subsets."""

    def subsets(mode: int, count: int) -> Tensor:
        return random_subsets(series.center, random, (count, series.dims[mode]), sizes[mode])

    n_shared, ends = shared_subsets(series.dims, n_samples)
    shared = {end: subsets(end, n_shared) for end in sorted(set(ends)) if n_shared}
    requests = []
    for mode, end in enumerate(ends):
        parts = [subsets(other, n_samples) for other in series.modes if other not in (mode, end)]
        requests.append(Samples(mode, rowwise_kron(parts), shared.get(end)))
    return requests


FULL_SUM = Method("full_sum", sum_all_fibres)
PRE_AVERAGING = Method("pre_averaging", average_best_samples)
MAX_RATIO = Method("max_ratio", average_best_samples).using(n_keep=1)
