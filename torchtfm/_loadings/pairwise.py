"""The estimator that needs no filling of gaps."""

from __future__ import annotations

from typing import Unpack

from torchtfm._base.checks import RankLike
from torchtfm._fitting.gaps import pairwise_covariances
from torchtfm._fitting.options import Options
from torchtfm._fitting.path import fit_model
from torchtfm._fitting.problem import Estimate, Method, Problem
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike


def pairwise(x: SeriesLike, rank: RankLike, **options: Unpack[Options]) -> FactorModel:
    """`hosvd` for data with gaps, which are NaN (Cen and Lam, 2025).

    Entry (i, j) of a mode's matrix sums, over its fibres, the mean of `x_i x_j` over the times when
    both are seen. `options` are as in `fit`, except that `allow_missing` is True by default.
    """
    options.setdefault("allow_missing", True)
    return fit_model(PAIRWISE, x, rank, options)


def _estimate(problem: Problem) -> Estimate:
    return Estimate.of(pairwise_covariances(problem.series), problem.rank)


PAIRWISE = Method("pairwise", _estimate, is_pairwise=True)
