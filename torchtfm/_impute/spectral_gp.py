"""A Gaussian over a whole panel, whose coordinates are independent along axes that it learns."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._impute.stopping import Effort, Stopper
from torchtfm._timeseries.basis.banded import Axes
from torchtfm._timeseries.spectrum import Smoother

_WAVE_WIDTH = 0.35
_MODE_WIDTH = 0.2
_LEVEL_FREEDOM = 4
_NORMALS_AT_ONCE = 1 << 17


class Care(NamedTuple):
    """How a field guards against learning its own guesses."""

    floor: float  # This share of the typical variance is added to every variance.
    evenness: float  # At 1 all fibres have an equal say in a basis; at 0 the strongest settle it.
    fixed_modes: int = 0  # This many leading modes keep their own axes.


class Field:
    """`gaps` has the shape of the data, and is 1 where a cell is unknown."""

    def __init__(self, data: Tensor, care: Care) -> None:
        self._care, self._axes = care, Axes(data, care.fixed_modes)
        self._smoothers = [Smoother(self._axes.length, _WAVE_WIDTH, data)]
        self._smoothers += [Smoother(size, _MODE_WIDTH, data) for size in self._axes.modes]
        self._work = [torch.empty_like(data) for _ in range(3)]
        self.scratch = self._work[2]  # Free between calls.
        power = self._axes.into(data, self._work[0]).square_()
        self._precision = self._smooth(power).add(1e-12).reciprocal_()
        self._preconditioner = torch.empty_like(self._precision)
        self._stoppers: dict[Effort, Stopper] = {}

    def learn(self, data: Tensor, gaps: Tensor, most: int) -> None:
        """Fit the variances, and up to `most` directions of each mode, to completed data."""
        coordinates, variances = self._axes.into(data, self._work[0]), self._precision.reciprocal_()
        power = self._axes.learn(coordinates, variances, self._care.evenness, most).add_(1e-12)
        if len(power) > 1:
            # The data were centred on the cells seen, which says little of the true levels.
            power[0] = power[0].maximum(_LEVEL_FREEDOM * power[1])
        self._smooth(variances.copy_(power))
        if len(power) > 2:
            peaks = _peaks(torch.div(power, variances, out=variances))
            self._smooth(torch.div(power, peaks, out=variances)).mul_(peaks)
        typical = variances.flatten()[:: 1 + 2 * (variances.numel() // 100_000)].median()
        # The floor comes back in the next draws, so where gaps are many it would feed on itself.
        variances.add_(self._care.floor * (1 - gaps.mean()) * typical).reciprocal_()

    def aim(self, gaps: Tensor, rng: Generator) -> None:
        """Precondition the solver for these gaps, by how much precision they let through."""
        probe = self._axes.out_of(self._shocks(rng)).mul_(gaps)
        through = self._smooth(self._axes.into(probe, self._preconditioner).square_())
        through.add_(self._precision, alpha=1e-6).rsqrt_()
        through.mul_(torch.rsqrt(self._precision, out=probe.view_as(through)))

    def settle(
        self, data: Tensor, gaps: Tensor, effort: Effort, rng: Generator | None = None
    ) -> Tensor:
        """Move the gaps of `data`, in place, to their mean given the other cells.

        With `rng` they move to a draw. This is conjugate gradients.
        """
        residual, direction, image = self._work
        pull = self._axes.into(data, residual).mul_(self._precision)
        if rng is not None:
            pull += self._shocks(rng)
        self._axes.out_of(pull).mul_(gaps).neg_()
        direction.zero_()
        last, stopper = data.new_ones(()), self._stoppers.setdefault(effort, Stopper(effort))
        for _ in stopper.steps(data):
            self._times(self._preconditioner, residual, image).mul_(gaps)
            size = _dot(residual, image).clamp_min(1e-30)
            direction.mul_(size / last).add_(image)
            self._times(self._precision, direction, image).mul_(gaps)
            curvature = _dot(direction, image)
            step, last = (size / curvature).where(stopper.is_open & (curvature > 1e-30), 0), size
            data.addcmul_(direction, step)
            residual.addcmul_(image, step, value=-1)
            stopper.record(_dot(direction, direction) * step.square())
        return data

    def _shocks(self, rng: Generator) -> Tensor:
        """Normal coordinates whose variances are the precisions."""
        shocks = torch.sqrt(self._precision, out=self._work[1].view_as(self._precision))
        for part in shocks.view(-1).split(_NORMALS_AT_ONCE):
            part *= sent(rng.standard_normal(len(part), np.float32), part)
        return shocks

    def _times(self, diagonal: Tensor, data: Tensor, out: Tensor) -> Tensor:
        return self._axes.out_of(self._axes.into(data, out).mul_(diagonal))

    def _smooth(self, power: Tensor) -> Tensor:
        """In place."""
        here, there = power, self._work[2]
        for smoother in self._smoothers:
            here, there = smoother(here, there), here
        return power.copy_(here.view_as(power))


def _peaks(excess: Tensor) -> Tensor:
    """By how much each wave stands out across the panel, as a season's do, or else 1."""
    means = excess.flatten(1).mean(1)
    means = torch.cat([means[:1], means.unfold(0, 3, 1).mean(1), means[-1:]])
    chance = 4 * math.sqrt(2 / (3 * excess[0].numel()))
    return means.where(means > 1 + chance, 1).view(-1, *[1] * (excess.ndim - 1))


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return torch.dot(a.view(-1), b.view(-1))
