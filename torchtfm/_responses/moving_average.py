"""A model as `Y_t = sum_h Psi_h B u_{t-h}`. No Psi is formed: shocks go through the recursion."""

from __future__ import annotations

import abc
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._forecast.tensor_ar.noise import Noise
from torchtfm._forecast.tensor_ar.recursion import Coefficients, next_value
from torchtfm._responses.impact import Impact

Steps: TypeAlias = Iterator[Tensor]  # Each (batch, n, d_1, ..., d_K).

_BLOCK_CELLS = 1 << 19  # Pushed at once, so that they stay in cache.
_LEAST_BLOCK = 16


@dataclasses.dataclass(frozen=True, eq=False)
class MovingAverage(abc.ABC):
    """A batch of them, where the members are a bootstrap's refits. The state is what is shocked."""

    coefficients: Coefficients  # Of the state's autoregression, each (batch, m, m).
    noise: Noise  # Of its errors.
    shocks: str
    unit: Tensor  # (d_1, ..., d_K): turns what the steps hold into the data's units.

    @functools.cached_property
    def impact(self) -> Impact:
        return Impact.of(self.noise, self.shocks)

    @property
    def state_dims(self) -> tuple[int, ...]:
        return tuple(self.noise.deviations.shape[1:])

    @property
    def memory(self) -> int:
        """The states that the next one, or the series, rest on."""
        return len(self.coefficients)

    def observed(self, states: list[Tensor]) -> Tensor:
        """The series, from the states so far, the latest first."""
        return states[0]

    def driven(self, errors: Iterable[Tensor | None]) -> Steps:
        """The series under these errors of the state, from rest. None is a time with no error."""
        states: list[Tensor] = []
        for error in errors:
            terms = [next_value(self.coefficients, states)] if states else []
            terms += [] if error is None else [error]
            states = [sum(terms[1:], terms[0]), *states][: self.memory]
            yield self.observed(states)

    def after(self, errors: Tensor, horizon: int) -> Steps:
        return self.driven([errors, *itertools.repeat(None, horizon - 1)])

    def to_shocks(self, shocks: Tensor, horizon: int) -> Steps:
        """The responses to (n, *state_dims) shocks."""
        return self.after(self.impact.errors(shocks[None]), horizon)

    def to_series(self, shocks: Tensor, horizon: int) -> Steps:
        """The responses to (n, d_1, ..., d_K) shocks to the series' own errors."""
        return self.to_shocks(shocks, horizon)

    def impulses(self, places: slice, horizon: int) -> Tensor:
        """(batch, horizon, d, n): the responses to these shocks, in the data's units."""
        shocks = one_hot(places, self.state_dims, self.unit)
        steps = [step.mul(self.unit).flatten(2).mT for step in self.to_shocks(shocks, horizon)]
        return torch.stack(steps, 1)

    @abc.abstractmethod
    def variance_shares(self, horizon: int, bar: Progress) -> Tensor:
        """(d, sources)."""

    @abc.abstractmethod
    def refitted(
        self, x: Tensor, count: int, rng: np.random.Generator, bar: Progress
    ) -> MovingAverage:
        """`count` fits to series that the bootstrap makes in the likeness of `x`."""

    @abc.abstractmethod
    def parts(self, x: Tensor, masks: Tensor) -> Tensor:
        """(T, sources, d_1, ..., d_K): what the shocks in each (*state_dims) mask added to `x`."""


def one_hot(places: slice, dims: tuple[int, ...], like: Tensor) -> Tensor:
    """(n, *dims): a shock of 1 at each of these places in row-major order."""
    every = torch.arange(int(np.prod(dims)), device=like.device)
    return (every[places, None] == every).to(like).view(-1, *dims)


def blocks(count: int, cells: int) -> list[slice]:
    step = max(_BLOCK_CELLS // cells, _LEAST_BLOCK)
    return [slice(begin, min(begin + step, count)) for begin in range(0, count, step)]


def summed_squares(steps: Steps) -> Tensor:
    """(n, d), for the first member."""
    total = next(steps).square()
    for step in steps:
        total.addcmul_(step, step)
    return total[0].flatten(1)


def row_masks(dims: tuple[int, ...], mode: int, like: Tensor) -> Tensor:
    """(d_k, *dims): 1 throughout each row of the mode."""
    shape = [size if k == mode else 1 for k, size in enumerate(dims)]
    return sent(np.eye(dims[mode]), like).view(-1, *shape).expand(-1, *dims)
