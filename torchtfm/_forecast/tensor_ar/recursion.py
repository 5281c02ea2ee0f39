"""Runs the autoregression forward. No lag's Kronecker product is ever formed."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._linalg.modes import multiply_modes

Coefficients: TypeAlias = Sequence[Sequence[Tensor]]  # By lag, and then by mode.

_POWER_STEPS = 400
_LARGEST_COMPANION = 256


def next_value(coefficients: Coefficients, past: Sequence[Tensor]) -> Tensor:
    """`past` holds (n, d_1, ..., d_K) values, the latest first. Those that it lacks are zero."""
    terms = [
        multiply_modes(values, [matrix.mT for matrix in matrices])
        for values, matrices in zip(past, coefficients, strict=False)
    ]
    return sum(terms[1:], terms[0])


def coming_values(coefficients: Coefficients, past: Sequence[Tensor]) -> Iterator[Tensor]:
    while True:
        past = [next_value(coefficients, past), *past][: len(coefficients)]
        yield past[0]


def spent_share(lags: int, dims: Sequence[int], count: float) -> float:
    """The coefficients, as a share of the values at the `count` times that they are fitted to."""
    return min(lags * sum(size**2 for size in dims) / math.prod(dims) / count, 0.9)


def spectral_radius(coefficients: Coefficients) -> float:
    """Exact for one lag or few series. Otherwise it is the rate at which a shock grows."""
    wide = [[widened(matrix) for matrix in matrices] for matrices in coefficients]
    if len(wide) == 1:
        return math.prod(map(_radius, wide[0]))
    dims, like = [len(matrix) for matrix in wide[0]], wide[0][0]
    size = len(wide) * math.prod(dims)
    if size <= _LARGEST_COMPANION:
        past = sent(np.eye(size), like).view(size, len(wide), *dims).unbind(1)
        return _radius(torch.stack([next_value(wide, past), *past[:-1]], 1).flatten(1))
    state = sent(np.random.default_rng(0).standard_normal((len(wide), 1, *dims)), like)
    growths = []
    for _ in range(_POWER_STEPS):
        state = torch.cat([next_value(wide, state.unbind())[None], state[:-1]])
        growths.append(state.norm().clamp_min(torch.finfo(state.dtype).tiny))
        state = state / growths[-1]
    return float(torch.stack(growths[_POWER_STEPS // 2 :]).log().mean().exp())


def _radius(matrix: Tensor) -> float:
    return float(torch.linalg.eigvals(matrix).abs().max())
