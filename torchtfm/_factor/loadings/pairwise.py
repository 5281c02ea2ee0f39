"""The estimator that needs no filling of gaps."""

from __future__ import annotations

from typing import Unpack

from torchtfm._base.checks import RankLike
from torchtfm._base.naming import mode_name
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Estimate, Method, Problem
from torchtfm._factor.pipeline import fit_model
from torchtfm._model import FactorModel
from torchtfm._series.pairwise import pairwise_covariances
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_MOST_ROWS = 8192  # Its matrix then takes 512 MiB, and a fit holds several.


def pairwise(x: SeriesLike, rank: RankLike, **options: Unpack[Options]) -> FactorModel:
    """`hosvd` for data with gaps, which are NaN (Cen and Lam, 2025).

    Entry (i, j) of a mode's matrix sums, over its fibres, the mean of `x_i x_j` over the times when
    both are seen. A mode may have at most 8192 rows.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> x[:50, 0] = torch.nan
        >>> tfm.pairwise(x, 2).rank
        (2, 2)
    """
    options.setdefault("allow_missing", True)
    return fit_model(PAIRWISE, x, rank, options)


def _estimate(problem: Problem) -> Estimate:
    return Estimate.of(pairwise_covariances(problem.series, problem.series.modes), problem.rank)


def _check_sizes(series: Series) -> None:
    for mode, size in enumerate(series.dims):
        if size > _MOST_ROWS:
            raise ValueError(
                f"pairwise needs a {size} x {size} matrix for mode {mode_name(mode)}, and takes at "
                f"most {_MOST_ROWS} rows; use hooi with allow_missing=True, which needs none"
            )


PAIRWISE = Method("pairwise", _estimate, _check_sizes, is_pairwise=True)
