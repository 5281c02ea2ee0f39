"""Checks of the arguments that several forecasters take."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from torch import Tensor

from torchtfm._base.checks import check_int

Lags: TypeAlias = Literal["auto"] | int | Sequence[int]
Nonlinear: TypeAlias = Literal["auto"] | bool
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


def check_nonlinear(nonlinear: object) -> Nonlinear:
    if isinstance(nonlinear, bool | np.bool_):
        return bool(nonlinear)
    if not (isinstance(nonlinear, str) and nonlinear == "auto"):
        raise ValueError(f"nonlinear must be 'auto', True or False, but is {nonlinear!r}")
    return "auto"


def check_dims(x: Tensor, dims: tuple[int, ...]) -> None:
    if x.shape[1:] != dims:
        raise ValueError(
            f"x must have shape (T, {', '.join(map(str, dims))}), as the model has the dimensions "
            f"{dims}, but has shape {tuple(x.shape)}"
        )
