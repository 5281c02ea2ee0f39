"""The validation rule: the rank that best predicts cells which its fit has not seen."""

from __future__ import annotations

import functools
from typing import Any, Unpack

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._estimation.options import RuleOptions
from torchtfm._estimation.problem import Estimate, Rule
from torchtfm._factor import tuning
from torchtfm._factor.folds import Folds, fold_scatters
from torchtfm._factor.pipeline import choose_rank
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.modes import Loadings, multiply_modes
from torchtfm._model import RankEstimate
from torchtfm._series.block import Block
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_MAX_RANK = 10
_MOST_ROUNDS = 5


def validation_rank(
    x: SeriesLike,
    *,
    max_rank: int = _MAX_RANK,
    generator: torch.Generator | None = None,
    **options: Unpack[RuleOptions],
) -> RankEstimate:
    """The rank that best predicts held-out cells, where each further column must earn its place.

    Time is cut into four stretches, at a random place. Loadings are fitted on three, and each cell
    of the fourth is predicted from the other cells of its time point. That error is `residual / (1
    - leverage)` (Allen, 1974). The rule assumes no gap between factors and noise, so it suits real
    data, which seldom have one.

    Args:
        max_rank: The largest rank of any mode.

    Returns:
        A `RankEstimate`, with the rank and its evidence.

    Example:
        >>> x = tfm.simulate(300, (20, 16), 1, noise="independent", noise_scale=0.1).x
        >>> tfm.validation_rank(x).rank
        (1, 1)
    """
    choose = functools.partial(_choose, max_rank=check_int(max_rank, "max_rank", 1))
    return choose_rank(Rule("validation", choose), x, options, generator)


def _choose(series: Series, draws: Draws, max_rank: int = _MAX_RANK) -> RankEstimate:
    folds = Folds(series, int(draws.stream("folds").integers(series.n_times)))
    limits = tuple(min(max_rank, size) for size in series.dims)
    rank, path = (
        [min(limit, max(size // 2, 1)) for limit, size in zip(limits, series.dims, strict=True)],
        [],
    )
    scatters = fold_scatters(folds, None)
    for _ in range(_MOST_ROUNDS):
        generous = [min(r + 1, limit) for r, limit in zip(rank, limits, strict=True)]
        scatters = fold_scatters(folds, Estimate.of(scatters, generous).loadings)
        bases = Estimate.of(scatters, limits).loadings
        for mode in series.modes:
            losses = _losses(folds, bases, rank, mode)
            rank[mode] = int(np.argmin(losses + tuning.LEAST_GAIN * np.arange(len(losses)))) + 1
        if tuple(rank) in path:
            break
        path.append(tuple(rank))
    spectra = [scatter.pooled().spectrum()[0] for scatter in scatters]
    return RankEstimate(
        rank=tuple(rank),
        rule="validation",
        spectra=tuple((s / s.sum())[: max_rank + 1] for s in spectra),
        path=tuple(path),
    )


def _losses(folds: Folds, bases: Loadings, rank: list[int], mode: int) -> NDArray[Any]:
    """For each rank of one mode, the series' mean log loss from leaving out each cell in turn.

    A cell's error is the residual over one less the cell's leverage, so nothing is refitted.
    """
    series = folds.series
    loadings = [basis if k == mode else basis[..., : rank[k]] for k, basis in enumerate(bases)]
    count, size = loadings[mode].shape[-1], series.dims[mode]
    eye = torch.eye(count, dtype=series.like.dtype, device=series.like.device)

    def terms(block: Block) -> list[Tensor]:
        squares = series.like.new_zeros(tuning.FOLDS, count + 1, size, series.cells // size)
        for fold, part in folds.split(block):
            own, rest = [loading[fold] for loading in loadings], part.centred()[0]
            back = [eye if k == mode else loading.T for k, loading in enumerate(own)]
            layers = multiply_modes(multiply_modes(rest, own), back)
            rest, layers = (
                v.movedim(mode + 1, 1).reshape(len(v), v.shape[mode + 1], -1)
                for v in (rest, layers)
            )
            squares[fold, 0] += rest.square().sum(0)
            for column in range(count):
                rest = rest - own[mode][:, column, None] * layers[:, column, None]
                squares[fold, column + 1] += rest.square().sum(0)
        return [squares]

    (squares,) = series.total(terms, longest=series.slab_length())
    others = series.like.new_ones(tuning.FOLDS, 1)
    for loading in (*loadings[:mode], *loadings[mode + 1 :]):
        others = (others[:, :, None] * loading.square().sum(2)[:, None]).flatten(1)
    leverages = running_sums_(loadings[mode].square()).mT[..., None] * others[:, None, None]
    # A cell that only itself can predict is left at its mean, and rounding is no gain.
    errors = (squares[:, 1:] / (1 - leverages).square()).where(leverages < 0.999, squares[:, :1])
    errors, total = errors.sum(0).flatten(1), squares[:, 0].sum(0).flatten()
    floor = torch.finfo(total.dtype).eps * total.mean() + tuning.QUIET_SHARE * errors.mean(1, True)
    return series.decide((errors.minimum(tuning.WORST_LOSS * total) + floor).log().mean(1))


VALIDATION = Rule("validation", _choose)
