"""Forecasts from a vector autoregression on the factors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import check_int, check_real
from torchtfm._base.precision import full_precision
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike, Sharded
from torchtfm._use.apply import open_for, reconstruct, transform


def forecast_factors(
    x: SeriesLike,
    model: FactorModel,
    horizon: int,
    lags: int | Sequence[int] = 1,
    ridge: float = 1e-3,
    allow_missing: bool = False,
    offset: int = 0,
) -> Tensor:
    """The next `horizon` time points after `x`: (horizon, d_1, ..., d_K).

    A ridge VAR with a constant is fitted to the factors of `x`, run forward, and mapped back.

    Args:
        lags: A count p, for lags 1 to p, or the lags themselves, such as `[1, 2, 24, 168]`.
        ridge: The penalty on the coefficients, as a share of the factors' mean variance.
        allow_missing: As in `transform`.
    """
    horizon, ridge = check_int(horizon, "horizon", 1), check_real(ridge, "ridge", 0)
    factors = transform(x, model, allow_missing=allow_missing)
    if isinstance(x, Sharded):
        factors = open_for(x, model).joined(factors[None])[0]
    history = factors.flatten(-len(model.rank))
    chosen = _check_lags(lags, history.shape[-2])

    with full_precision(history.device):
        # In units of the largest factor, so that squares neither overflow nor vanish.
        unit = history.detach().abs().amax((-2, -1), keepdim=True)
        unit = unit.where(unit > 0, 1)
        history = history / unit
        slopes, constant = _fit_var(history, chosen, ridge)
        path = list(history[..., -max(chosen) :, :].split(1, -2))
        for _ in range(horizon):
            path.append(torch.cat([path[-lag] for lag in chosen], -1) @ slopes + constant)
    return reconstruct((torch.cat(path[-horizon:], -2) * unit).unflatten(-1, model.rank), model)


def _check_lags(lags: object, n_times: int) -> Sequence[int]:
    chosen: Sequence[int]
    if isinstance(lags, Tensor | np.ndarray):
        lags = lags.tolist()
    if isinstance(lags, list | tuple | range):
        chosen = sorted(check_int(lag, "each of lags", 1) for lag in lags)
        if not chosen or len(set(chosen)) < len(chosen):
            raise ValueError(f"lags must name at least one lag, each once, but is {lags!r}")
    else:
        chosen = range(1, check_int(lags, "lags", 1) + 1)
    if chosen[-1] > n_times - 2:
        raise ValueError(
            f"lags must be at most T - 2, which leaves two time points to fit, but reaches "
            f"{chosen[-1]} and T is {n_times}"
        )
    return chosen


def _fit_var(history: Tensor, lags: Sequence[int], ridge: float) -> tuple[Tensor, Tensor]:
    longest = max(lags)
    targets = history[..., longest:, :]
    design = torch.cat([history[..., longest - lag : -lag, :] for lag in lags], -1)
    level = design.mean(-2, keepdim=True)
    design = design - level

    limits = torch.finfo(design.dtype)
    size = design.square().sum(-2).mean(-1)[..., None, None]
    # Even with no ridge, enough to keep collinear factors from making the system singular.
    penalty = (max(ridge, 10 * limits.eps) * size).clamp_min(math.sqrt(limits.tiny))
    is_wide = design.shape[-1] > design.shape[-2]
    gram = design @ design.mT if is_wide else design.mT @ design
    gram = gram + penalty * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    mean = targets.mean(-2, keepdim=True)
    if is_wide:
        slopes = design.mT @ torch.linalg.solve(gram, targets - mean)
    else:
        slopes = torch.linalg.solve(gram, design.mT @ (targets - mean))
    return slopes, mean - level @ slopes
