"""Users' own forecasters, which are the `members` of `predict` and the `rivals` of `backtest`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, first_position
from torchtfm._base.devices import sent
from torchtfm._base.naming import series_name
from torchtfm._forecast.history import History
from torchtfm._forecast.prediction import OURS
from torchtfm._forecast.quantile_loss import DECILES

Outsider: TypeAlias = Callable[[Tensor, int, dict[Any, Tensor], Tensor], Any]
Outsiders: TypeAlias = Mapping[str, Outsider] | None

_FORM = "(history, horizon, covariates, levels)"


class Outside(NamedTuple):
    title: str  # Such as "member 'chronos'".
    function: Outsider

    def deciles(self, history: History, horizon: int) -> Tensor:
        """(9, horizon, d_1, ..., d_K), in order. Only a series with no value yet may have NaN."""
        x, end = history.x, history.length + horizon
        # Copies, since a view would let the function change the data, or see past its origin.
        covariates = {
            place if one.name is None else one.name: _copy(one.values[..., :end].movedim(-1, 0), x)
            for place, one in enumerate(history.known.covariates)
        }
        try:
            with torch.no_grad():
                found = self.function(_copy(x, x), horizon, covariates, sent(DECILES, x))
        except Exception as error:
            raise RuntimeError(
                f"{self.title} failed on the first {len(x)} time points, with "
                f"{type(error).__name__}: {error}"
            ) from error
        return self._checked(found, x, horizon).sort(0)[0]

    def _checked(self, found: object, x: Tensor, horizon: int) -> Tensor:
        wanted = (len(DECILES), horizon, *x.shape[1:])
        need = f"{self.title} must return (levels, horizon, d_1, ..., d_K), which is {wanted}"
        if not isinstance(found, Tensor | np.ndarray):
            raise TypeError(f"{need}, as a tensor or an array, but gave a {type(found).__name__}")
        values = as_tensor(found, f"the result of {self.title}").detach().to(x)
        if values.shape != wanted:
            raise ValueError(f"{need}, but gave the shape {tuple(values.shape)}")
        is_bad = ~values.isfinite()
        if (is_needed := is_bad & ~x.isnan().all(0)).any():
            cell = first_position(is_needed)
            gaps = "; its history has NaN in the gaps" if x.isnan().any() else ""
            raise ValueError(
                f"{self.title} must return finite values, not NaN or inf, but gave "
                f"{values[cell].item()} at step {cell[1] + 1} of series {series_name(cell[2:])}, "
                f"from the first {len(x)} time points{gaps}"
            )
        return values.masked_fill(is_bad, torch.nan)


def check_outsiders(given: object, role: str, taken: Collection[str] = ()) -> dict[str, Outside]:
    """`role` is "member" or "rival"."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            f'{role}s must be a dict from names to functions, as in {{"mine": function}}, but is a '
            f"{type(given).__name__}"
        )
    for name, function in given.items():
        if not isinstance(name, str):
            raise TypeError(f"each name in {role}s must be text, but one is {name!r}")
        if name == OURS or name in taken:
            raise ValueError(f"{role} {name!r} needs another name, as the result uses that one")
        if not callable(function):
            raise TypeError(
                f"{role} {name!r} must be a function {_FORM}, but is a {type(function).__name__}"
            )
    return {name: Outside(f"{role} {name!r}", function) for name, function in given.items()}


def _copy(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like, copy=True, memory_format=torch.contiguous_format)
