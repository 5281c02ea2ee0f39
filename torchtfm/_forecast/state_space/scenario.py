"""The `scenario` argument: values that some series are assumed to take."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite, check_index

Scenario: TypeAlias = Mapping[Any, Sequence[float | None] | ArrayLike] | ArrayLike | None


def assumed_values(scenario: Scenario, horizon: int, x: Tensor) -> Tensor:
    """(horizon, d_1, ..., d_K), with NaN wherever nothing is assumed."""
    dims = tuple(x.shape[1:])
    assumed = x.new_full((horizon, *dims), torch.nan)
    if isinstance(scenario, Mapping):
        for key, path in scenario.items():
            values = _checked(_as_path(path), horizon, ())
            series = assumed.movedim(0, -1)[check_index(key, "each key of scenario", dims)]
            series[: len(values)] = values.to(x)
    elif scenario is not None:
        values = _checked(as_tensor(scenario, "scenario"), horizon, dims)
        assumed[: len(values)] = values.to(x)
    return assumed


def _as_path(path: Any) -> Tensor:
    if isinstance(path, Tensor | np.ndarray):
        return as_tensor(path, "scenario")
    try:
        return torch.from_numpy(np.array(path, np.float64))
    except (TypeError, ValueError):
        raise TypeError(f"scenario must give each series a list of numbers, not {path!r}") from None


def _checked(values: Tensor, horizon: int, dims: tuple[int, ...]) -> Tensor:
    if not values.ndim or values.shape[1:] != dims:
        wanted = f"have shape (steps, {', '.join(map(str, dims))})"
        raise ValueError(
            f"scenario must {wanted if dims else 'give each series a value for each step'}, with "
            f"NaN where nothing is assumed, but has shape {tuple(values.shape)}"
        )
    if len(values) > horizon:
        raise ValueError(f"scenario runs for {len(values)} steps, but the horizon is {horizon}")
    check_finite(values, "scenario", allow_nan=True)
    return values.detach()
