"""Estimators for data with outliers."""

from __future__ import annotations

import dataclasses
import functools
from typing import Unpack

import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, check_real
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Method, Start, Stopping
from torchtfm._estimation.settings import keeps
from torchtfm._factor import tuning
from torchtfm._factor.loadings.alternating import HOOI, alternate
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._factor.pipeline import fit_model
from torchtfm._linalg.deterministic import PER_MEAN_DEVIATION, PER_MEDIAN_DEVIATION
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.order import lower_median
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import FactorModel
from torchtfm._series.block import Block
from torchtfm._series.products import fibre_shape, mean_outer_product
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike


@keeps("max_iter", "tol")
def huber(
    x: SeriesLike,
    rank: RankLike,
    *,
    start: Start = None,
    max_iter: int = tuning.ALTERNATION.max_iter,
    tol: float = tuning.ALTERNATION.tol,
    **options: Unpack[Options],
) -> FactorModel:
    """`hooi` that gives less weight to time points that fit badly (Barigozzi, He, Li and Trapani).

    Time t has the weight `min(1, median(e) / e_t)`, where `e_t` is the norm of its residual. A time
    that is far larger than the rest has no weight, since its pattern could pass for a factor. Use
    it for whole time points that are wild; for single cells use `truncated`.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> x[7] += 100 * torch.randn(10, 8)
        >>> tfm.huber(x, 2).rank
        (2, 2)
    """
    return fit_model(HUBER.using(stopping=Stopping(max_iter, tol)), x, rank, options, start=start)


@keeps("threshold", "max_iter", "tol")
def truncated(
    x: SeriesLike,
    rank: RankLike,
    *,
    threshold: float = tuning.TRUNCATION,
    start: Start = None,
    max_iter: int = tuning.ALTERNATION.max_iter,
    tol: float = tuning.ALTERNATION.tol,
    **options: Unpack[Options],
) -> FactorModel:
    """`hooi` on data clamped around each series' median (after Barigozzi, Cho and Maeng).

    The robust standard deviation s is 1.4826 times the median absolute deviation. The model's mean
    and scale are those of the clamped data.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        threshold: c, in `clamp(x, median - c s, median + c s)`.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> x[7, 0, 0] = 1e6
        >>> bool(tfm.truncated(x, 2).mean[0, 0] < 10)
        True
    """
    clean = functools.partial(_clamp, threshold=check_real(threshold, "threshold", 0, above=True))
    method = dataclasses.replace(TRUNCATED, clean=clean).using(stopping=Stopping(max_iter, tol))
    return fit_model(method, x, rank, options, start=start)


class _HuberCovariance(Covariance):
    def projected(self, series: Series, loadings: Loadings, mode: int) -> Scatter:
        roots = _huber_weights(series, loadings).sqrt()

        def weighted(block: Block) -> Tensor:
            fibres = block.project(loadings, mode)
            return fibres * roots.narrow(1, block.start, fibres.shape[2])[:, None, :, None]

        return mean_outer_product(series, weighted, fibre_shape(series, loadings, mode))


def _huber_weights(series: Series, loadings: Loadings) -> Tensor:
    """For all time points, this process's first."""
    norms = series.gathered(
        lambda block: block.residuals(loadings).flatten(2).norm(dim=2), series.slab_length()
    )
    median = _median(norms)
    return torch.where(norms > median, median / norms, 1).roll(-series.source.offset, 1)


def _median(values: Tensor) -> Tensor:
    """Over axis 1, without NaNs. Of an even number it is midway between the middle two."""
    lower, negated_upper = lower_median(values, 1), lower_median(-values, 1)
    return lower / 2 - negated_upper / 2


def _clamp(x: Tensor, threshold: float = tuning.TRUNCATION) -> Tensor:
    median = _median(x)
    deviations = (x - median).abs()
    spread = PER_MEDIAN_DEVIATION * _median(deviations)
    # A series of sparse counts sits mostly at its median, and must not be flattened onto it.
    spread = spread.where(spread > 0, PER_MEAN_DEVIATION * deviations.nanmean(1, keepdim=True))
    return x.clamp(median - threshold * spread, median + threshold * spread)


def _require_whole(series: Series) -> None:
    if not series.is_whole:
        raise ValueError(
            "truncated needs each series' exact median, so x cannot be Chunked or Sharded; "
            "pass x whole, or use huber"
        )


HUBER = Method("huber", functools.partial(alternate, statistic=_HuberCovariance()), wild="skipped")
TRUNCATED = Method("truncated", HOOI.estimate, _require_whole, _clamp, wild="withstood")
