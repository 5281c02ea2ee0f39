"""Opens a series for what follows a `TensorAR`'s fit: its errors, summary, bands and history."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._factor.inputs import centred_by, has_another_mean
from torchtfm._forecast.tensor_ar.gaps import drawn
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._linalg.modes import sum_by_row
from torchtfm._series.normalize import Normalized
from torchtfm._series.series import Series


def centred(raw: Series, model: TensorAR, allow_missing: bool, offset: int = 0) -> Normalized:
    if raw.n_times <= model.lags:
        raise ValueError(
            f"x is too short: it has {raw.n_times} time points, and the model's {model.lags} lags "
            f"need {model.lags + 1}"
        )
    return centred_by(raw, model, allow_missing, offset)


class Completed(NamedTuple):
    series: Series  # With something in every gap.
    is_seen: Tensor | None  # (T, d_1, ..., d_K), if there were gaps.

    @classmethod
    def of(cls, data: Normalized, model: TensorAR) -> Completed:
        series = data.series
        if not data.has_gaps:
            return cls(series, None)
        if not series.is_whole:
            raise TypeError("a TensorAR needs all of x in memory to fill its gaps")
        x = series.whole().centred()[0]
        rows = filled(x, model, math.ldexp(1, data.exponent[0]), is_drawn=True)
        return cls(Series(series.source.holding(rows[None]), None, series.progress), ~x.isnan())


def filled(x: Tensor, model: TensorAR, unit: float | Tensor, is_drawn: bool) -> Tensor:
    """With draws under the model in its gaps, as in the fit, or else with their means.

    `x` is centred, and counts in this `unit` of the model's own.
    """
    white = sent(np.random.default_rng(0).standard_normal(x.shape) * is_drawn, x)
    noise = model._noise.deviations[0] / unit, model.noise_correlations
    return drawn(x.nan_to_num(0), x.isnan(), model.coefficients, *noise, white)


def shares_seen(is_seen: Tensor, like: Tensor) -> list[Tensor]:
    """Of each row of each mode, among its series that exist."""
    exists = is_seen.any(0).to(like)
    shares = is_seen.sum(0).to(like) / len(is_seen)
    return [sum_by_row(shares, k) / sum_by_row(exists, k).clamp_min(1) for k in range(shares.ndim)]


def variance_inflation(pairs_seen: Tensor) -> Tensor:
    """Of a coefficient's variance, if this share of the pairs of a value and its lag is seen.

    The information falls to that share, and stochastic EM adds noise of its own (Nielsen, 2000).
    """
    return (1 + (1 - pairs_seen) / (2 - pairs_seen)) / pairs_seen.clamp_min(
        torch.finfo(pairs_seen.dtype).tiny
    )


def unlike_the_fit(model: TensorAR, data: Normalized) -> str | None:
    """Other data, or a part of the same, would give errors and bands of the wrong size."""
    n_times, start = data.series.n_times, "x must be the data that the model was fitted to"
    if model.n_times not in (None, n_times):
        return f"{start}, but has {n_times} time points and not {model.n_times}"
    if has_another_mean(data, model):
        return f"{start}, but has another mean"
    return None


def explosion(radius: float, purpose: str) -> str | None:
    if radius < 1:
        return None
    return (
        f"the model is explosive: its spectral radius is {radius:.3f}, and {purpose} need one "
        "below 1; difference x or take out its trend, and fit again"
    )
