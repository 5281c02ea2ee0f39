"""HOSVD, TIPUP, TOPUP and their iterations: one loop, with three statistics."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Unpack

from torchtfm._base.checks import RankLike
from torchtfm._estimation.iteration import Step, settle
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Estimate, Method, Problem, Start, Stopping
from torchtfm._estimation.settings import keeps
from torchtfm._factor import tuning
from torchtfm._factor.loadings import statistics
from torchtfm._factor.pipeline import fit_model
from torchtfm._linalg.subspaces import largest_change
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike


def hosvd(x: SeriesLike, rank: RankLike, **options: Unpack[Options]) -> FactorModel:
    """The leading eigenvectors of `mean_t mat_k(X_t) mat_k(X_t)'`, for each mode k.

    This is the higher-order SVD (De Lathauwer, De Moor and Vandewalle, 2000), with time left whole.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.hosvd(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    return fit_model(HOSVD, x, rank, options)


@keeps("max_iter", "tol")
def hooi(
    x: SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = tuning.ALTERNATION.max_iter,
    tol: float = tuning.ALTERNATION.tol,
    **options: Unpack[Options],
) -> FactorModel:
    """Least-squares loadings, by higher-order orthogonal iteration.

    They minimise `sum_t |X_t - F_t x_1 A_1 ... x_K A_K|^2`. `hosvd` is repeated mode by mode, on
    the data projected on the other modes' loadings (De Lathauwer, De Moor and Vandewalle, 2000).

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.hooi(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    return fit_model(HOOI.using(stopping=Stopping(max_iter, tol)), x, rank, options, start=start)


@keeps("lags")
def tipup(
    x: SeriesLike, rank: RankLike, *, lags: int = 1, **options: Unpack[Options]
) -> FactorModel:
    """The leading eigenvectors of `sum_h O_h O_h'`, `O_h = mean_t mat_k(X_{t-h}) mat_k(X_t)'`.

    h runs from 1 to `lags`. Noise that is white in time drops out (Chen, Yang and Zhang, 2022).

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.tipup(x, 2, lags=2).loadings]
        [(10, 2), (8, 2)]
    """
    return fit_model(_method("tipup", statistics.InnerAutocovariance(lags)), x, rank, options)


@keeps("lags")
def topup(
    x: SeriesLike, rank: RankLike, *, lags: int = 1, **options: Unpack[Options]
) -> FactorModel:
    """`tipup` with `O_h` the unfolding of `mean_t X_{t-h} (outer) X_t`, where nothing cancels.

    It is from Chen, Yang and Zhang (2022).

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.topup(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    return fit_model(_method("topup", statistics.OuterAutocovariance(lags)), x, rank, options)


@keeps("lags", "max_iter", "tol")
def itipup(
    x: SeriesLike,
    rank: RankLike,
    *,
    lags: int = 1,
    start: Start = None,
    max_iter: int = tuning.ALTERNATION.max_iter,
    tol: float = tuning.ALTERNATION.tol,
    **options: Unpack[Options],
) -> FactorModel:
    """`tipup`, iterated as `hooi` iterates `hosvd` (Han, Chen, Yang and Zhang, 2024).

    Each mode's `sum_h O_h O_h'` is taken of the data projected on the other modes' loadings.

    Args:
        start: A model, or a (d_k, n) tensor for each mode. By default `tipup`.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.itipup(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    method = _method("itipup", statistics.InnerAutocovariance(lags), Stopping(max_iter, tol))
    return fit_model(method, x, rank, options, start=start)


@keeps("lags", "max_iter", "tol")
def itopup(
    x: SeriesLike,
    rank: RankLike,
    *,
    lags: int = 1,
    start: Start = None,
    max_iter: int = tuning.ALTERNATION.max_iter,
    tol: float = tuning.ALTERNATION.tol,
    **options: Unpack[Options],
) -> FactorModel:
    """`topup`, iterated as `hooi` iterates `hosvd` (Han, Chen, Yang and Zhang, 2024).

    Each mode's `sum_h O_h O_h'` is taken of the data projected on the other modes' loadings.

    Args:
        start: A model, or a (d_k, n) tensor for each mode. By default `topup`.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.itopup(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    method = _method("itopup", statistics.OuterAutocovariance(lags), Stopping(max_iter, tol))
    return fit_model(method, x, rank, options, start=start)


def decompose(problem: Problem, statistic: statistics.Statistic) -> Estimate:
    return Estimate.of(statistic.unprojected(problem.series), problem.rank, statistic.degree)


def alternate(
    problem: Problem, statistic: statistics.Statistic, stopping: Stopping = tuning.ALTERNATION
) -> Estimate:
    """Update one mode after another, each on the others' current loadings."""
    return settle(problem.series, _sweeps(problem, statistic), stopping)


def _sweeps(problem: Problem, statistic: statistics.Statistic) -> Iterator[Step]:
    series, loadings = problem.series, problem.start or decompose(problem, statistic).loadings
    while True:
        previous, loadings, matrices = loadings, list(loadings), []
        for mode, rank in enumerate(problem.rank):
            matrices.append(statistic.projected(series, loadings, mode))
            loadings[mode] = matrices[mode].leading(rank)
        change = series.decide(largest_change(previous, loadings))
        yield Step(Estimate(loadings, matrices, statistic.degree), change[:, None])


def _method(name: str, statistic: statistics.Statistic, stopping: Stopping | None = None) -> Method:
    """With `stopping` it iterates."""
    estimate = functools.partial(decompose, statistic=statistic)
    if stopping is not None:
        estimate = functools.partial(alternate, statistic=statistic, stopping=stopping)
    lagged = statistic.history > 0
    return Method(name, estimate, statistic.check, is_differentiable=not lagged, uses_lags=lagged)


HOSVD = _method("hosvd", statistics.Covariance())
TIPUP = _method("tipup", statistics.InnerAutocovariance(1))
TOPUP = _method("topup", statistics.OuterAutocovariance(1))
HOOI = _method("hooi", statistics.Covariance(), tuning.ALTERNATION)
ITIPUP = _method("itipup", statistics.InnerAutocovariance(1), tuning.ALTERNATION)
ITOPUP = _method("itopup", statistics.OuterAutocovariance(1), tuning.ALTERNATION)
