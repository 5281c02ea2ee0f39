"""Rank rules on the spectrum of the TIPUP or TOPUP matrix (Han, Chen and Zhang, 2022)."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import (
    RankLike,
    check_choice,
    check_flag,
    check_int,
    check_real,
    per_mode,
)
from torchtfm._estimation.options import RuleOptions
from torchtfm._estimation.problem import Estimate, Rule
from torchtfm._factor.loadings.statistics import LAGGED, Covariance, Statistic
from torchtfm._factor.pipeline import choose_rank
from torchtfm._linalg.eigen import floored
from torchtfm._linalg.scatter import Scatter
from torchtfm._linalg.subspaces import largest_change
from torchtfm._model import RankEstimate
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_MAX_ITER = 100
_TOLERANCE = 1e-4
_LONGEST_CYCLE = 8


class _Settings(NamedTuple):
    statistic: Statistic
    max_iter: int = _MAX_ITER
    max_rank: RankLike | None = None
    nu: float = 0.0


def ratio_rank(
    x: SeriesLike,
    *,
    lags: int = 1,
    statistic: str = "tipup",
    iterate: bool = True,
    max_rank: RankLike | None = None,
    **options: Unpack[RuleOptions],
) -> RankEstimate:
    """The j that minimises `lambda_{j+1} / lambda_j` (Han, Chen and Zhang, 2022).

    By default this is their iTIP-ER.

    Args:
        max_rank: The largest j. By default a third of each mode's size, and at most T / 2.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.ratio_rank(x).rank
        (1, 1)
    """
    return choose_rank(_rule("ratio", lags, statistic, iterate, max_rank), x, options)


def ic_rank(
    x: SeriesLike,
    *,
    lags: int = 1,
    statistic: str = "tipup",
    iterate: bool = True,
    max_rank: RankLike | None = None,
    nu: float = 0.0,
    **options: Unpack[RuleOptions],
) -> RankEstimate:
    """The j, which can be 0, that minimises the information criterion `sum_{i>j} lambda_i + j g`.

    The penalty is `g = sigma^4 lags d^(2 - 2 nu) / T log(d T / (d + T))` (Han, Chen and Zhang,
    2022). The noise variance `sigma^2` is estimated from the data, so the answer does not depend on
    their units.

    Args:
        max_rank: The largest j. By default a third of each mode's size, and at most T / 2.
        nu: From 0 to 1. Raise it to find weaker factors.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.ic_rank(x).rank
        (1, 1)
    """
    rule = _rule("ic", lags, statistic, iterate, max_rank, check_real(nu, "nu", 0, 1))
    return choose_rank(rule, x, options)


def _rule(
    name: str,
    lags: int = 1,
    statistic: str = "tipup",
    iterate: bool = True,
    max_rank: RankLike | None = None,
    nu: float = 0.0,
) -> Rule:
    matrix = LAGGED[check_choice(statistic, "statistic", LAGGED)](check_int(lags, "lags", 1))
    settings = _Settings(matrix, _MAX_ITER if check_flag(iterate, "iterate") else 0, max_rank, nu)
    choose = functools.partial(_choose, name=name, settings=settings)
    return Rule(name, choose, matrix.check, uses_lags=True)


def _choose(series: Series, _: Draws, name: str, settings: _Settings) -> RankEstimate:
    statistic, dims = settings.statistic, series.dims
    # A short series runs out of non-zero eigenvalues, and that drop must not pass for the rank.
    usual = [min(math.ceil(size / 3), series.n_times // 2) for size in dims]
    limits = per_mode(usual if settings.max_rank is None else settings.max_rank, "max_rank", dims)
    penalty = _penalty(series, statistic.history, settings.nu) if name == "ic" else None

    def judge(matrix: Scatter, mode: int) -> tuple[int, NDArray[Any]]:
        values = series.decide(floored(matrix.spectrum(min(limits[mode] + 1, dims[mode]))))[0]
        return _by_ratio(values) if penalty is None else _by_penalty(values, limits[mode], penalty)

    matrices = statistic.unprojected(series)
    rank, spectra = map(list, zip(*map(judge, matrices, series.modes), strict=True))
    path = [tuple(rank)]
    loadings = list(
        Estimate.of(matrices, [min(r + 1, d) for r, d in zip(rank, dims, strict=True)]).loadings
    )
    states: list[list[Tensor]] = []
    answer = path[0]
    for _sweep in range(settings.max_iter):
        for mode in series.modes:
            matrix = statistic.projected(series, loadings, mode)
            rank[mode], spectra[mode] = judge(matrix, mode)
            loadings[mode] = matrix.leading(max(rank[mode], 1))
        path.append(tuple(rank))
        period = _period(series, states, loadings)
        states = [list(loadings), *states][:_LONGEST_CYCLE]
        answer = tuple(map(max, zip(*path[-(period or len(states)) :], strict=True)))
        if period:
            break
    return RankEstimate(
        rank=answer,
        rule=name,
        spectra=tuple(series.tensor(values) for values in spectra),
        thresholds=None if penalty is None else (1.0,) * len(dims),
        path=tuple(path),
    )


def _by_ratio(values: NDArray[Any]) -> tuple[int, NDArray[Any]]:
    ratios = values[1:] / values[:-1]
    return int(ratios.argmin()) + 1 if len(ratios) else 1, values / values[0]


def _by_penalty(values: NDArray[Any], limit: int, penalty: float) -> tuple[int, NDArray[Any]]:
    """The criterion falls for as long as the next eigenvalue is above the penalty."""
    rounding = 32 * np.finfo(values.dtype).eps * values[0]
    return int((values[:limit] > max(penalty, rounding)).sum()), values / penalty


def _period(series: Series, states: list[list[Tensor]], loadings: list[Tensor]) -> int:
    """How many sweeps ago the loadings were last the same, or 0."""
    shapes = [loading.shape for loading in loadings]
    alike = [n for n, state in enumerate(states) if [a.shape for a in state] == shapes]
    if not alike:
        return 0
    changes = series.decide(torch.cat([largest_change(states[n], loadings) for n in alike]))
    return next((n + 1 for n, change in zip(alike, changes, strict=True) if change < _TOLERANCE), 0)


def _penalty(series: Series, lags: int, nu: float) -> float:
    cells, n_times = series.cells, series.n_times
    logarithm = max(math.log(cells * n_times / (cells + n_times)), 1 / 2)
    return float(_noise_variance(series) ** 2 * lags * cells ** (2 - 2 * nu) / n_times * logarithm)


def _noise_variance(series: Series) -> float:
    """The variance per cell outside a mode's leading third of directions, in the best mode."""
    variances = []
    for size, matrix in zip(series.dims, Covariance().unprojected(series), strict=True):
        values = series.decide(floored(matrix.spectrum()))[0].astype(float)
        fibres = series.cells // size
        skipped = min(math.ceil(min(size, (series.n_times - 1) * fibres) / 3), size - 1)
        variances.append(values[skipped:].mean() / fibres)
    return float(min(variances))


RATIO = _rule("ratio")
IC = _rule("ic")
