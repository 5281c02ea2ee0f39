"""The whitened estimator, which is this project's own."""

from __future__ import annotations

from typing import Unpack

import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, check_int
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Estimate, Method, Problem, Start, Stopping
from torchtfm._estimation.settings import keeps
from torchtfm._factor import tuning
from torchtfm._factor.loadings.alternating import alternate
from torchtfm._factor.loadings.decorrelation import check_noise, decorrelate
from torchtfm._factor.loadings.projection import project_iteratively
from torchtfm._factor.loadings.whitening import WhitenedCovariance, fit_whitening
from torchtfm._factor.pipeline import fit_model
from torchtfm._linalg.modes import Loadings, select_members
from torchtfm._model import FactorModel
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike


@keeps("noise", "ar_order", "max_iter", "tol")
def whitened(
    x: SeriesLike,
    rank: RankLike,
    *,
    noise: str = "auto",
    ar_order: int = tuning.AR_ORDER,
    start: Start = None,
    max_iter: int = tuning.WHITENED.max_iter,
    tol: float = tuning.WHITENED.tol,
    generator: torch.Generator | None = None,
    **options: Unpack[Options],
) -> FactorModel:
    """`hooi` on data filtered and scaled to even out the noise. Best on weak factors.

    It fits `a(L) X_t x_1 S_1^(-1/2) ... x_K S_K^(-1/2)`, for a filter a along time and each mode's
    noise covariance S_k. The filter and the row scales are fitted to the residuals of `start`, by
    default those of `iterative_projection`. The method is backed by simulation and not by proof,
    and its loadings are not those that explain the most variance. See
    docs/methods/factor-models.md.

    Args:
        noise: `"diagonal"` only scales each mode's rows. `"full"` first whitens by each mode's
            whole noise covariance, and `"auto"` does so where the rows prove to be correlated.
        ar_order: The order of the filter along time, capped at T / 5. With 0, rows are only scaled.
        start: A model, or a (d_k, n) tensor for each mode. By default `iterative_projection`.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> [tuple(loading.shape) for loading in tfm.whitened(x, 2).loadings]
        [(10, 2), (8, 2)]
    """
    order = check_int(ar_order, "ar_order", 0)
    method = WHITENED.using(
        noise=check_noise(noise), ar_order=order, stopping=Stopping(max_iter, tol)
    )
    return fit_model(method, x, rank, options, start=start, generator=generator)


def _estimate(
    problem: Problem,
    noise: str = "auto",
    ar_order: int = tuning.AR_ORDER,
    stopping: Stopping = tuning.WHITENED,
) -> Estimate:
    start = problem.start or project_iteratively(problem).loadings
    white = decorrelate(problem._replace(start=start), noise)
    if white is None:
        return _evened_out(problem, start, ar_order, stopping)
    # A start that was found under correlated noise may have missed the factors.
    within = select_members(white.is_changed, white.loadings, start)
    estimate = _evened_out(problem._replace(series=white.series), within, ar_order, stopping)
    estimate = estimate._replace(loadings=white.restored(estimate.loadings))
    if noise == "auto":
        is_astray = white.is_changed & _is_astray(problem.series, estimate, start)
        if problem.series.decide(is_astray).any():
            return _evened_out(problem, start, ar_order, stopping).where(is_astray, estimate)
    return estimate


def _is_astray(series: Series, estimate: Estimate, start: Loadings) -> Tensor:
    """(batch,): whether a fit with no clear factors also explains far less than its start.

    Whitening can favour a tiny factor among many, or one loud series in otherwise quiet rows.
    """
    found, first = series.total(lambda b: [b.explained(estimate.loadings), b.explained(start)])
    is_lone = torch.stack(list(map(has_lone_row, estimate.loadings))).all(0)
    return (is_lone | lacks_gap(estimate, tuning.NO_GAP)) & (found < tuning.FAR_LESS * first)


def has_lone_row(loading: Tensor) -> Tensor:
    """(batch,): whether a factor is a single row, by that row's leverage."""
    return loading.square().sum(2).amax(1) > tuning.LONE_ROW


def lacks_gap(estimate: Estimate, ratio: float) -> Tensor:
    """(batch,): whether some mode's next eigenvalue is over `ratio` times its last one kept."""
    lacks = torch.zeros_like(estimate.loadings[0][:, 0, 0], dtype=torch.bool)
    for matrix, loading in zip(estimate.matrices, estimate.loadings, strict=True):
        if (rank := loading.shape[-1]) < matrix.size:
            last, left_out = matrix.spectrum(rank + 1)[:, -2:].unbind(1)
            lacks |= left_out > ratio * last
    return lacks


def _evened_out(problem: Problem, start: Loadings, ar_order: int, stopping: Stopping) -> Estimate:
    whitening = fit_whitening(problem.series, start, ar_order)
    scaled = problem._replace(start=whitening.scaled(start))
    estimate = alternate(scaled, WhitenedCovariance(whitening), stopping)
    return estimate._replace(loadings=whitening.unscaled(estimate.loadings))


WHITENED = Method("whitened", _estimate, uses_lags=True)
