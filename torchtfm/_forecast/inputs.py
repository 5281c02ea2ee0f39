"""From a user's series and covariates to a checked `History`."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_finite, check_int
from torchtfm._forecast.ensemble.calibration import recent_width
from torchtfm._forecast.ensemble.candidates import Form
from torchtfm._forecast.ensemble.dynamics import Fitted
from torchtfm._forecast.ensemble.nowcast import EDGE
from torchtfm._forecast.history import History
from torchtfm._forecast.recent import Recent

LEAST_LENGTH = 8
_LEAST_CYCLES = 2


def check_lags(lags: object, longest: int, reason: str) -> tuple[int, ...]:
    if isinstance(lags, Tensor | np.ndarray):
        lags = lags.tolist()
    if not isinstance(lags, list | tuple | range):
        lags = range(1, check_int(lags, "lags", 1) + 1)
    if len(lags) and check_int(lags[-1], "each of lags", 1) <= longest:
        lags = sorted(check_int(lag, "each of lags", 1) for lag in lags)
    if len(lags) and lags[-1] > longest:
        raise ValueError(f"lags must be at most {reason}, but reaches {lags[-1]}")
    if not lags or len(set(lags)) < len(lags):
        raise ValueError(f"lags must name at least one lag, each once, but is {lags!r}")
    return tuple(lags)


def check_length(length: int, seasons: tuple[int, ...]) -> None:
    if length < LEAST_LENGTH:
        raise ValueError(
            f"the history is too short: it has {length} time points with data, and a fit needs at "
            f"least {LEAST_LENGTH}; time is the first axis of x"
        )
    if seasons and length < _LEAST_CYCLES * seasons[-1]:
        raise ValueError(
            f"the history is too short for a season of {seasons[-1]}: it has {length} time points, "
            f"and needs two cycles, which are {_LEAST_CYCLES * seasons[-1]}; drop that season"
        )


def check_neighbours(x: Tensor) -> None:
    seen = ~x.isnan()
    if not (seen[1:] & seen[:-1]).any():
        raise ValueError(
            "no series has values at two time points in a row, so one step cannot be learnt; drop "
            "the empty rows, as the data have a lower frequency"
        )


def covariate_rows(covariates: object, length: int, need: str, like: Tensor) -> Tensor:
    """(count, length or more), from (times,) or (times, count)."""
    if covariates is None:
        return like.new_empty(0, length)
    given = as_tensor(covariates, "covariates").detach()
    if given.ndim not in (1, 2):
        raise ValueError(
            "covariates must have shape (times,) or (times, count), as all series share them, but "
            f"have shape {tuple(given.shape)}"
        )
    if len(given) < length:
        raise ValueError(
            f"covariates must start where x does and {need}, so they need {length} time points, "
            f"but have {len(given)}"
        )
    return (given[:length, None] if given.ndim == 1 else given[:length]).T


def standardized(rows: Tensor, mean: Tensor, scale: Tensor, first: int) -> Tensor:
    """The covariates from the time `first` on."""
    if not rows[:, first:].isfinite().all():
        check_finite(rows.T, "covariates")
    return ((rows[:, first:].to(mean.device).to(mean.dtype) - mean) / scale).float()


def reach_of(fitted: Fitted) -> int:
    """The time points that a forecast depends on."""
    return max(fitted.ensemble.reach + EDGE, recent_width(len(fitted.spread.by_phase)) + 1)


def recent_history(
    recent: Recent, fitted: Fitted, covariates: object, horizon: int, offset: int
) -> tuple[History, int]:
    """The end of x that a forecast depends on, and the number of empty time points after that."""
    x, skipped = recent
    _check_suits(x, fitted, covariates)
    need = f"reach the end of the horizon, {horizon} after its {skipped + len(x)}"
    rows = covariate_rows(covariates, skipped + len(x) + horizon, need, x)
    if len(rows) != len(fitted.covariate_mean):
        raise ValueError(
            f"the model was fitted with {len(fitted.covariate_mean)} covariates, but "
            f"{len(rows)} are given"
        )
    end = _end_of_data(x)
    _check_enough(end, fitted.form)
    first = max(end - reach_of(fitted), 0)
    values = x[first:end].flatten(1).T.clone(memory_format=torch.contiguous_format)
    if values.isinf().any():
        check_finite(x, "x", allow_nan=True)
    known = standardized(rows, fitted.covariate_mean, fitted.covariate_scale, skipped + first)
    start = offset + skipped + first - fitted.start
    return History(values, start, known.to(x.device)), len(x) - end


def check_dims(x: Tensor, dims: tuple[int, ...]) -> None:
    if x.shape[1:] != dims:
        raise ValueError(
            f"x must have shape (T, {', '.join(map(str, dims))}), as the model has the dimensions "
            f"{dims}, but has shape {tuple(x.shape)}"
        )


def _check_suits(x: Tensor, fitted: Fitted, covariates: object) -> None:
    check_dims(x, fitted.form.dims)
    if covariates is None and len(fitted.covariate_mean):
        raise ValueError(
            "the model was fitted with covariates, so pass covariates= from the start of x to the "
            "end of the horizon"
        )


def _check_enough(length: int, form: Form) -> None:
    needed = max(3, *form.seasons[:1], *(form.lags or ()), 0)
    if length < needed:
        raise ValueError(
            f"the history is too short: x has {length} time points up to its last value, and the "
            f"model's lags and season need at least {needed}"
        )


def _end_of_data(x: Tensor) -> int:
    """Looks back no further than it must."""
    end, width = len(x), 1
    while end:
        first = max(end - width, 0)
        has_value = (~x[first:end].isnan()).flatten(1).any(1).nonzero()
        if len(has_value):
            return first + int(has_value[-1]) + 1
        end, width = first, 4 * width
    raise ValueError("x has no observed cell: every value is NaN, so there is nothing to go on")
