"""`kronecker_test`: whether the modes' loadings explain as much as free ones."""

from __future__ import annotations

import math
from typing import Unpack, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import ArrayLike, RankLike, per_mode
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.in_memory import in_memory
from torchtfm._estimation.options import Options, RuleOptions, check_keywords
from torchtfm._estimation.preparation import opened
from torchtfm._estimation.problem import Estimate
from torchtfm._factor import tuning
from torchtfm._factor.folds import Folds, fold_scatters
from torchtfm._factor.inference.influence import count_waves, slow_cosines
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._factor.loadings.whitening import WhitenedCovariance, fit_whitening
from torchtfm._factor.winsorizing import winsorized
from torchtfm._linalg.modes import Loadings, kronecker
from torchtfm._linalg.student import upper_tail
from torchtfm._series.series import Series
from torchtfm._series.source import Source

_LEAST_TIMES = 30
_TIMES_PER_FACTOR = 2


@never_compiled
def kronecker_test(x: ArrayLike, rank: RankLike, **options: Unpack[RuleOptions]) -> KroneckerTest:
    """Test that the loadings are `A_1 (x) ... (x) A_K`, against any matrix with as many columns.

    The noise is evened out as by `whitened`, and both kinds are fitted on three quarters of the
    times. At each time of the fourth, `g_t` is the squares that the free loadings explain, less
    1.02 times those that the Kronecker ones do. The statistic is its mean over its long-run
    standard error, as in Diebold and Mariano (1995). The test is this project's own, and is backed
    by simulation and not by proof. With weak factors, or at too high a rank, common sources in the
    noise can make it reject a true model: see docs/guides/structure.md.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled, and in memory.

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
    with opened(in_memory(x, "kronecker_test"), "kronecker_test", shared, None) as raw:
        ranks = _check(raw, rank)
        series = _evened_out(winsorized(raw, shared, ranks).series, ranks)
        tied, free = _explained(series, ranks)
        gains = raw.decide(free.sum(1) - (1 + tuning.LEAST_FREE_GAIN) * tied.sum(1))
        statistic = _statistic(gains.astype(float))
        shares = raw.decide(torch.stack([tied.sum(), free.sum()])).tolist()
    return KroneckerTest(
        statistic=statistic,
        p_value=upper_tail(statistic, count_waves(len(gains))),
        rank=ranks,
        explained=shares[0],
        explained_freely=shares[1],
        gains=(free.sum(0) - tied.sum(0)).view(raw.dims),
    )


def _evened_out(series: Series, rank: tuple[int, ...]) -> Series:
    """A filter along time and a scale for each row leave a Kronecker product one.

    They come from the free fit's residuals, or else a row that breaks the form would be hushed.
    """
    flat = series.flattened()
    free = Estimate.of(Covariance().unprojected(flat), (math.prod(rank),)).loadings
    noise = _in_memory(flat.whole().residuals(free), series)
    whitening = fit_whitening(noise, [series.like.new_zeros(1, size, 1) for size in series.dims])
    rows = WhitenedCovariance(whitening).filter(series.whole().centred().flatten(2)[None])[0]
    rows /= kronecker([scale.flatten() for scale in whitening.scales])
    return _in_memory(rows.div_(rows.norm()), series)


def _in_memory(rows: Tensor, like: Series) -> Series:
    """From (1, T, d)."""
    return Series(Source.in_memory(torch.unflatten(rows, 2, like.dims)), None, like.progress)


def _explained(series: Series, rank: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """(T, d): each cell's square that the Kronecker loadings explain, and that the free ones do.

    As in Mallows' (1973) criterion, the noise that a fit takes up by its leverage does not count.
    So a spare free column gains nothing by following one loud series.
    """
    fits = _held_out(series, rank), _held_out(series.flattened(), (math.prod(rank),))
    noises = (
        left.mean(0) / (1 - leverage.mean(0)).clamp_min(tuning.LEAST_ROOM)
        for left, leverage in fits
    )
    noise, squares = torch.minimum(*noises), series.whole().x[0].flatten(1).square()
    tied, free = (squares - left - leverage * noise for left, leverage in fits)
    return tied, free


def _held_out(series: Series, rank: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """(T, d): the squared residuals, and the leverages, under the other folds' loadings."""
    folds, squares, leverages = Folds(series, 0), [], []
    loadings = _fitted(folds, rank)
    for fold, part in folds.split(series.whole()):
        own = [loading[fold, None] for loading in loadings]
        squares.append(part.residuals(own)[0].flatten(1).square_())
        leverages.append(kronecker([a[0].square().sum(1) for a in own]).expand_as(squares[-1]))
    return torch.cat(squares), torch.cat(leverages)


def _fitted(folds: Folds, rank: tuple[int, ...]) -> Loadings:
    """HOOI's loadings from the times outside each fold. With one mode that is PCA."""
    loadings = None
    for _ in range(tuning.KRONECKER_SWEEPS if len(rank) > 1 else 1):
        loadings = Estimate.of(fold_scatters(folds, loadings), rank).loadings
    return loadings or ()


def _statistic(gains: NDArray[np.float64]) -> float:
    """The long-run variance is that of slow cosines (Lazarus, Lewis, Stock and Watson, 2018)."""
    deviation = math.sqrt(np.mean((slow_cosines(np.arange(len(gains)), len(gains)) @ gains) ** 2))
    return float(gains.sum() / max(deviation, np.finfo(float).tiny ** 0.5))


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
