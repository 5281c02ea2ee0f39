"""Removing what known covariates explain."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite
from torchtfm._base.context import computing_on
from torchtfm._base.devices import moved
from torchtfm._base.progress import Progress
from torchtfm._series.series import Series
from torchtfm._series.source import open_source
from torchtfm._series.survey import survey


def regress_out(x: ArrayLike, covariates: ArrayLike, *, allow_missing: bool = False) -> Tensor:
    """The residuals of each series in `x` from least squares on `covariates` and a constant.

    `covariates` is (T,) or (T, p). With the market's return this is the paper's CAPM step. With
    `allow_missing`, each series is fitted on the times when it is seen, and its gaps stay NaN.
    """
    x = as_tensor(x, "x")
    found = survey(Series(open_source(x), None, Progress(False)), allow_missing)
    design = moved(as_tensor(covariates, "covariates"), x.device)
    if design.ndim not in (1, 2) or len(design) != len(x) or not design.numel():
        raise ValueError(
            f"covariates must have shape ({len(x)},) or ({len(x)}, p), one row for each time "
            f"point of x, but has shape {tuple(design.shape)}"
        )
    check_finite(design, "covariates")
    design = design.reshape(len(x), -1)
    if len(x) <= design.shape[1] + 1:
        raise ValueError(
            f"x must have more than {design.shape[1] + 1} time points, or the covariates and the "
            f"constant leave no residual, but has {len(x)}"
        )

    with computing_on(x.device):
        design = design - design[0]
        design = design - design.mean(0)
        peaks = design.abs().amax(0)
        design = (design / peaks.where(peaks > 0, 1)).to(x)
        design = torch.cat([torch.ones_like(design[:, :1]), design], 1)
        centred = (x - found.mean[0]).flatten(1)
        if found.counts is None:
            slopes = torch.linalg.pinv(design) @ centred
        else:
            seen = ~centred.isnan().T[..., None]
            targets = centred.T[..., None].where(seen, 0)
            slopes = (torch.linalg.pinv(design.where(seen, 0)) @ targets)[..., 0].T
        residuals: Tensor = centred - design @ slopes
    return residuals.reshape(x.shape)
