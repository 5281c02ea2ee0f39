"""`kronecker_test`: whether the modes' loadings explain as much as free ones."""

from __future__ import annotations

import math
from typing import Unpack, cast

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, per_mode
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.options import Options, RuleOptions, check_keywords
from torchtfm._estimation.preparation import opened
from torchtfm._estimation.problem import Estimate
from torchtfm._factor import tuning
from torchtfm._factor.folds import Folds, fold_scatters
from torchtfm._factor.inference.influence import count_waves
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.taming import tamed
from torchtfm._linalg.modes import Loadings, kronecker
from torchtfm._linalg.student import upper_tail
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_LEAST_TIMES = 24
_TIMES_PER_FACTOR = 2


@never_compiled
def kronecker_test(x: SeriesLike, rank: RankLike, **options: Unpack[RuleOptions]) -> KroneckerTest:
    """Test that the loadings are `A_1 (x) ... (x) A_K`, against any matrix with as many columns.

    Both are fitted on three quarters of the times. In the fourth, each cell is predicted from the
    other cells of its time, and `g_t` is the squared error that the free loadings save. The
    statistic is its mean over its long-run standard error, as in Diebold and Mariano (1995). The
    test is this project's own, and is backed by simulation and not by proof: see docs/structure.md.

    Returns:
        A `KroneckerTest`. A small `p_value` says that the tensor form loses something.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> shuffled = x.flatten(1)[:, torch.randperm(80)].view_as(x)
        >>> [tfm.kronecker_test(data, 2).p_value < 0.05 for data in (x, shuffled)]
        [False, True]
    """
    check_keywords("kronecker_test", options, RuleOptions)
    shared = cast(Options, options)
    with opened(x, "kronecker_test", shared, ("kronecker_test", rank)) as raw:
        ranks = _check(raw, rank)
        series = tamed(raw, shared, ranks).series
        tied, free = Folds(series, 0), Folds(series.flattened(), 0)
        fits = (tied, _fitted(tied, ranks)), (free, _fitted(free, (math.prod(ranks),)))
        (tied_by_time, tied_by_cell), (free_by_time, free_by_cell) = (_errors(*fit) for fit in fits)
        (squares,) = series.total(
            lambda block: [block.centred().square().sum()], longest=raw.slab_length()
        )
        gains = raw.decide((tied_by_time - free_by_time) / squares).astype(float)
        statistic = _statistic(gains - _rounding(raw))
        errors = raw.decide(torch.stack([tied_by_cell.sum(), free_by_cell.sum()]) / squares)
    return KroneckerTest(
        statistic=statistic,
        p_value=upper_tail(statistic, count_waves(raw.n_times)),
        rank=ranks,
        explained=1 - float(errors[0]),
        explained_freely=1 - float(errors[1]),
        gains=((tied_by_cell - free_by_cell) / squares).view(raw.dims),
    )


def _fitted(folds: Folds, rank: tuple[int, ...]) -> Loadings:
    """HOOI's loadings from the times outside each fold. With one mode that is PCA."""
    loadings = None
    for _ in range(tuning.KRONECKER_SWEEPS if len(rank) > 1 else 1):
        loadings = Estimate.of(fold_scatters(folds, loadings), rank).loadings
    return loadings or ()


def _errors(folds: Folds, loadings: Loadings) -> tuple[Tensor, Tensor]:
    """Squared, and added up by time and by series. Each is `residual / (1 - leverage)`.

    So a spare free column gains nothing by following one loud series.
    """
    series = folds.series
    by_series = series.like.new_zeros(series.cells)

    def by_time(block: Block) -> Tensor:
        parts = []
        for fold, part in folds.split(block):
            own = [loading[fold, None] for loading in loadings]
            room = 1 - kronecker([loading[0].square().sum(1) for loading in own])
            errors = part.residuals(own).flatten(2) / room
            # A cell that only itself can predict is left at its mean.
            parts.append(
                errors.where(room > tuning.LEAST_ROOM, part.centred().flatten(2)).square_()
            )
        squares = torch.cat(parts, 1)
        by_series.add_(squares.sum((0, 1)))
        return squares.sum(2)

    totals = series.gathered(by_time, series.slab_length())[0]
    return totals, series.source.peers.add([by_series])[0]


def _statistic(gains: np.ndarray) -> float:
    """The long-run variance is that of slow cosines (Lazarus, Lewis, Stock and Watson, 2018)."""
    count = len(gains)
    waves = np.arange(1, count_waves(count) + 1)[:, None] * (np.arange(count) + 0.5) * np.pi / count
    deviation = math.sqrt(2 * np.mean((np.cos(waves) @ gains) ** 2))
    return float(gains.sum() / max(deviation, np.finfo(float).tiny ** 0.5))


def _rounding(raw: Series) -> float:
    """Of each time's gain. With no noise, both fits leave only this."""
    return torch.finfo(raw.like.dtype).eps / raw.n_times


def _check(raw: Series, rank: RankLike) -> tuple[int, ...]:
    if sum(size > 1 for size in raw.dims) < 2:
        raise ValueError(
            f"kronecker_test needs two modes of more than one row, but x has the modes {raw.dims}; "
            "with fewer, all loadings are free"
        )
    ranks = per_mode(rank, "rank", raw.dims)
    if ranks == raw.dims:
        raise ValueError(
            f"rank must be below the size of some mode, but is {ranks} like them; both fits would "
            "explain everything"
        )
    if raw.n_times < (least := max(_LEAST_TIMES, _TIMES_PER_FACTOR * math.prod(ranks))):
        raise ValueError(
            f"x is too short: kronecker_test needs {least} time points at rank {ranks}, but T is "
            f"{raw.n_times}"
        )
    return ranks
