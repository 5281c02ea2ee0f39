"""`find_breaks`: from a user's arguments to the times at which the loadings changed."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Unpack, cast

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, check_int, per_mode
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.options import Options, RuleOptions, check_keywords
from torchtfm._estimation.preparation import opened
from torchtfm._factor.breaks import tuning
from torchtfm._factor.breaks.contrasts import LoadingsContrast, VolatilityContrast
from torchtfm._factor.breaks.cores import cores_of, generous_rank
from torchtfm._factor.breaks.result import Breaks
from torchtfm._factor.breaks.scan import Bootstrap, Splits, scanned
from torchtfm._factor.breaks.segmentation import changes_in
from torchtfm._factor.tuning import AR_ORDER
from torchtfm._factor.winsorizing import winsorized
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_LEAST_TIMES = tuning.LEAST_STRETCH + AR_ORDER
_RESAMPLES = 40, 10_000
_MOST_RANK = 32
_MOST_CORE = 1 << 16


@never_compiled
def find_breaks(
    x: SeriesLike,
    rank: RankLike,
    *,
    n_resamples: int = 200,
    generator: torch.Generator | None = None,
    **options: Unpack[RuleOptions],
) -> Breaks:
    """When the loadings changed, and in which modes. Changes of volatility are listed apart.

    At a split, a mode's loss is `1 - tr(A' S A) / tr(B' S B)`: the share of the factors' variance
    on one side that the other side's loadings A lose, beside its own B. A break is a loss of at
    least 4% that random orders of the same blocks of time seldom give. The method is this project's
    own, and is backed by simulation and not by proof: see docs/methods/inference.md.

    Args:
        rank: The number of factors within a regime: an integer for all modes, or one for each. A
            higher one, such as a rule finds in all times together, serves too.
        n_resamples: The random orders behind each critical value.

    Returns:
        `Breaks`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.5).x
        >>> x[120:] = x[120:].roll(1, 2) - x.mean(0).roll(1, 1) + x.mean(0)  # New loadings.
        >>> tfm.find_breaks(x, 2).modes
        ((1,),)
    """
    check_keywords("find_breaks", options, RuleOptions)
    count, shared = check_int(n_resamples, "n_resamples", *_RESAMPLES), cast(Options, options)
    with opened(x, "find_breaks", shared, ("find_breaks", rank, count)) as raw:
        ranks, draws = _check(raw, rank), Draws(generator, raw.source.peers)
        series, sizes, is_wild = winsorized(raw, shared, ranks)
        bootstrap = Bootstrap(series, count, draws.stream("orders"))
        loadings = LoadingsContrast(cores_of(series, ranks, draws), ranks)
        changes = changes_in(loadings, bootstrap, 0, raw.n_times)
        times = tuple(change.time for change in changes)
        volatility = _volatility(VolatilityContrast(sizes), bootstrap, (0, *times, raw.n_times))
        splits, path = _path(loadings, raw)
    losses = np.zeros((len(changes), len(ranks)))
    for row, change in zip(losses, changes, strict=True):
        row[loadings.channels] = change.differences
    return Breaks(
        times=times,
        modes=tuple(tuple(change.channels) for change in changes),
        losses=raw.tensor(losses),
        rows=times,
        volatility=volatility,
        wild_times=tuple(np.flatnonzero(is_wild).tolist()),
        _splits=splits,
        _path=path.clone(),
        _sizes=(sizes / sizes.amax()).sqrt(),
    )


def _volatility(
    contrast: VolatilityContrast, bootstrap: Bootstrap, edges: Sequence[int]
) -> dict[int, float]:
    """New loadings bring a new size with them, so each regime is searched on its own."""
    ratios = {}
    for begin, end in itertools.pairwise(edges):
        times = [change.time for change in changes_in(contrast, bootstrap, begin, end)]
        for before, time, after in zip([begin, *times], times, [*times[1:], end], strict=False):
            ratios[time] = contrast.ratio(before, time, after)
    return ratios


def _path(contrast: LoadingsContrast, raw: Series) -> tuple[tuple[int, ...], Tensor]:
    """For the picture: the times of the splits, and each mode's loss between their near sides."""
    splits = Splits.across(contrast.smear, raw.n_times, tuning.WIDTHS[:1])
    path = raw.like.new_zeros(len(splits.windows), len(raw.dims))
    for mode in contrast.channels:
        path[:, mode] = scanned(contrast, mode, splits)[0][0]
    return tuple(splits.edges[splits.windows[:, 1]].tolist()), path


def _check(raw: Series, rank: RankLike) -> tuple[int, ...]:
    ranks = per_mode(rank, "rank", raw.dims)
    if raw.n_times < _LEAST_TIMES:
        raise ValueError(
            f"x is too short: find_breaks needs {_LEAST_TIMES} time points, but T is {raw.n_times}"
        )
    if ranks == raw.dims:
        raise ValueError(
            f"rank must be below the size of some mode, but is {ranks} like them; loadings that "
            "span a whole mode cannot change"
        )
    if (size := math.prod(generous_rank(ranks, raw.dims))) > _MOST_CORE or max(ranks) > _MOST_RANK:
        raise ValueError(
            f"find_breaks takes a rank of at most {_MOST_RANK} a mode, and a core of "
            f"{_MOST_CORE:,} cells, but rank {ranks} needs {size:,}; lower it"
        )
    return ranks
