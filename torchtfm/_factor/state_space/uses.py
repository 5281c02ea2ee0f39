"""`transform`, `impute` and `sample_gaps` under a `StateSpace`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_share
from torchtfm._base.devices import sent
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import Smoothed

Quantiles: TypeAlias = float | Sequence[float] | ArrayLike | None


@never_compiled
def smoothed_factors(x: object, model: StateSpace, quantiles: Quantiles) -> Tensor:
    x, levels = in_memory(x, "transform with a StateSpace"), check_quantiles(quantiles, model)
    with working(x, "transform", False):
        means, deviations = Smoothed.of(x, model).factors()
        return means if levels is None else _normal_quantiles(means, deviations, levels)


def smoothed_cells(x: Tensor, model: StateSpace, quantiles: Quantiles) -> Tensor:
    levels = check_quantiles(quantiles, model)
    with working(x, "impute", False):
        found = Smoothed.of(x, model)
        means = found.means()
        return means if levels is None else _normal_quantiles(means, found.deviations(), levels)


def drawn_cells(x: Tensor, model: StateSpace, count: int, rng: np.random.Generator) -> Tensor:
    with working(x, "sample_gaps", False):
        found = Smoothed.of(x, model)
        return found.errors(count, rng).add_(found.means())


def check_quantiles(quantiles: Quantiles, model: object) -> float | list[float] | None:
    if quantiles is None:
        return None
    if not isinstance(model, StateSpace):
        raise ValueError("quantiles come from a smoother, so model must be a StateSpace")
    given = quantiles.tolist() if isinstance(quantiles, Tensor | np.ndarray) else quantiles
    if isinstance(given, Sequence) and not isinstance(given, str):
        return [check_share(level, "each of quantiles") for level in given]
    return check_share(given, "quantiles")


def _normal_quantiles(means: Tensor, deviations: Tensor, levels: float | list[float]) -> Tensor:
    scores = torch.special.ndtri(torch.tensor(levels, dtype=torch.float64, device="cpu"))
    return means + sent(scores, means).view(*scores.shape, *[1] * means.ndim) * deviations
