"""The residuals of each series from a regression on known covariates."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite
from torchtfm._base.context import computing_on
from torchtfm._base.devices import moved, widened
from torchtfm._base.progress import Progress
from torchtfm._linalg.eigen import pseudo_inverse
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.source import Chunked, open_source
from torchtfm._series.survey import survey

_RESOLUTION = 1e-13  # Of a series' normal equations, below which a direction counts as unseen.


def regress_out(
    x: ArrayLike | Chunked, covariates: ArrayLike, *, allow_missing: bool = False
) -> Tensor | Chunked:
    """The residuals of each series from least squares on `covariates` and a constant.

    They are `x - W (W'W)^-1 W'x`. With the market's return, this is Chen and Lam's CAPM step.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        covariates: (T,) or (T, p).
        allow_missing: Fit each series on the times when it is observed. Its gaps stay NaN.

    Returns:
        The residuals, in the shape and kind of `x`. Those of a `Chunked` series are worked out as
        they are read.

    Example:
        >>> market = torch.randn(100)
        >>> x = market.view(-1, 1, 1) * torch.rand(5, 5) + 1
        >>> bool(tfm.regress_out(x, market).abs().max() < 1e-4)
        True
    """
    x = x if isinstance(x, Chunked) else as_tensor(x, "x")
    raw = Series(open_source(x), None, Progress(False))
    given = _checked(covariates, raw)
    found = survey(raw, allow_missing)
    with computing_on(raw.like.device):
        design, series = _design(given).to(raw.like), Series(raw.source, found.mean, raw.progress)
        slopes = (_slopes if found.counts is None else _slopes_through_gaps)(series, design)
    residuals = Residuals(x, found.mean[0], design, slopes)
    if isinstance(x, Chunked):
        return Chunked(residuals, memory=raw.source.memory)
    return residuals[:]


class Residuals:
    """An array that works out the stretches of time that are asked of it."""

    def __init__(self, x: Tensor | Chunked, mean: Tensor, design: Tensor, slopes: Tensor) -> None:
        self.x, self.mean, self.design, self.slopes = x, mean, design, slopes
        self.shape, self.dtype, self.device = x.shape, mean.dtype, mean.device

    def __getitem__(self, times: slice) -> Tensor:
        centred = self.x[times] - self.mean
        with computing_on(self.device):
            return centred - (self.design[times] @ self.slopes).view(centred.shape)


def _checked(covariates: ArrayLike, raw: Series) -> Tensor:
    given, length = moved(as_tensor(covariates, "covariates"), raw.like.device), raw.n_times
    if given.ndim not in (1, 2) or len(given) != length or not given.numel():
        raise ValueError(
            f"covariates must have shape ({length},) or ({length}, p), one row for each time "
            f"point of x, but has shape {tuple(given.shape)}"
        )
    check_finite(given, "covariates")
    given = given.reshape(length, -1)
    if length <= given.shape[1] + 1:
        raise ValueError(
            f"x must have more than {given.shape[1] + 1} time points, or the covariates and the "
            f"constant leave no residual, but has {length}"
        )
    return given


def _design(covariates: Tensor) -> Tensor:
    """A constant, and the covariates centred and on one scale."""
    centred = covariates - covariates[0]
    centred = centred - centred.mean(0)
    peaks = centred.abs().amax(0)
    return torch.cat([torch.ones_like(centred[:, :1]), centred / peaks.where(peaks > 0, 1)], 1)


def _slopes(series: Series, design: Tensor) -> Tensor:
    inverse = pseudo_inverse(design)

    def terms(block: Block) -> list[Tensor]:
        return [inverse.narrow(1, block.start, block.x.shape[1]) @ block.centred()[0].flatten(1)]

    return series.total(terms, longest=series.slab_length())[0]


def _slopes_through_gaps(series: Series, design: Tensor) -> Tensor:
    """Each series has its own normal equations, which square its conditioning: hence float64."""
    wide, count = widened(design), design.shape[1]
    # In these coordinates the covariates are orthonormal over all times.
    tolerance = torch.finfo(design.dtype).eps * len(design)
    mixing = pseudo_inverse(torch.linalg.qr(wide.detach())[1], rtol=tolerance)
    basis = wide @ mixing

    def terms(block: Block) -> list[Tensor]:
        values = widened(block.centred()[0].flatten(1)).T
        own, observed = basis.narrow(0, block.start, values.shape[1]), ~values.isnan()
        pairs = (own[:, :, None] * own[:, None]).flatten(1)
        return [observed.to(own.dtype) @ pairs, values.where(observed, 0) @ own]

    grams, targets = series.total(terms, longest=series.slab_length())
    inverses = pseudo_inverse(grams.view(-1, count, count), rtol=_RESOLUTION, hermitian=True)
    slopes: Tensor = mixing @ (inverses @ targets[..., None])[..., 0].T
    return slopes.to(design.dtype).to(design.device)
