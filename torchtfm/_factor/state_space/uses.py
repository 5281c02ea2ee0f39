"""`transform`, `impute` and `sample_gaps` under a `StateSpace`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_share
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import Smoothed
from torchtfm._linalg.normal import normal_quantiles

Quantiles: TypeAlias = float | Sequence[float] | ArrayLike | None


@never_compiled
def smoothed_factors(x: object, model: StateSpace, levels: Tensor | None) -> Tensor:
    x = in_memory(x, "transform with a StateSpace")
    with working(x, "transform", False):
        means, deviations = Smoothed.of(x, model).factors()
        return means if levels is None else normal_quantiles(means, deviations, levels)


def smoothed_cells(x: Tensor, model: StateSpace, levels: Tensor | None) -> Tensor:
    with working(x, "impute", False):
        found = Smoothed.of(x, model)
        means = found.means()
        return means if levels is None else normal_quantiles(means, found.deviations(), levels)


def drawn_cells(x: Tensor, model: StateSpace, count: int, rng: np.random.Generator) -> Tensor:
    with working(x, "sample_gaps", False):
        found = Smoothed.of(x, model)
        return found.errors(count, rng).add_(found.means())


def check_quantiles(quantiles: Quantiles, model: object) -> Tensor | None:
    """The levels, in float64 on the host. One that is in no list has no axis."""
    if quantiles is None:
        return None
    if not isinstance(model, StateSpace):
        raise ValueError("quantiles come from a smoother, so model must be a StateSpace")
    given = quantiles.tolist() if isinstance(quantiles, Tensor | np.ndarray) else quantiles
    levels = (
        [check_share(level, "each of quantiles") for level in given]
        if isinstance(given, Sequence) and not isinstance(given, str)
        else check_share(given, "quantiles")
    )
    return torch.tensor(levels, dtype=torch.float64, device="cpu")
