"""Checks of the arguments that several forecasters take."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_int

Lags: TypeAlias = Literal["auto"] | int | Sequence[int]
LEAST_LENGTH = 8  # Of a history to fit on.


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


def check_dims(x: Tensor, dims: tuple[int, ...]) -> None:
    if x.shape[1:] != dims:
        raise ValueError(
            f"x must have shape (T, {', '.join(map(str, dims))}), as the model has the dimensions "
            f"{dims}, but has shape {tuple(x.shape)}"
        )
