"""A Gaussian process over a whole panel, whose covariance is diagonal in a learnt basis."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._impute import tuning
from torchtfm._impute.solver import CGTolerance, GapSolver
from torchtfm._timeseries.basis.banded import BandedBasis
from torchtfm._timeseries.spectrum import SpectrumSmoother

_NORMALS_AT_ONCE = 1 << 17


class Regularization(NamedTuple):
    """Of the covariance update in EM, which would else fit its own fills."""

    floor: float  # This share of the typical variance is added to every variance.
    evenness: float  # At 1 all fibres weigh alike in a basis; at 0 they weigh by their variance.
    fixed_modes: int = 0  # This many leading modes keep their own axes.


class SpectralGP:
    """`vec(X) ~ N(0, U diag(v) U')`, with U a `BandedBasis` and v a smoothed periodogram.

    With the precision Q, the gaps g have the conditional mean `-Q[g, g]^-1 Q[g, o] x_o`. A draw
    perturbs the right-hand side (Papandreou and Yuille, 2010). Each method's `gaps` has the shape
    of the data, and is 1 where a cell is unknown.
    """

    def __init__(self, data: Tensor, regularization: Regularization) -> None:
        self._prior, self._basis = regularization, BandedBasis(data, regularization.fixed_modes)
        self._smoothers = [SpectrumSmoother(self._basis.length, tuning.FREQUENCY_BANDWIDTH, data)]
        for size in self._basis.modes:
            self._smoothers.append(SpectrumSmoother(size, tuning.MODE_BANDWIDTH, data))
        self._work = [torch.empty_like(data) for _ in range(3)]
        self.scratch = self._work[2]  # Free between calls.
        power = self._basis.into(data, self._work[0]).square_()
        self._precision = self._smooth(power).add(1e-12).reciprocal_()
        self._preconditioner = torch.empty_like(self._precision)
        self._solvers: dict[object, GapSolver] = {}

    def fit(self, data: Tensor, gaps: Tensor, most: int) -> None:
        """Fit the variances, and up to `most` directions of each mode, to completed data."""
        coordinates = self._basis.into(data, self._work[0])
        variances = self._precision.reciprocal_()
        power = self._basis.fit(coordinates, variances, self._prior.evenness, most).add_(1e-12)
        if len(power) > 1:
            # The data were centred on the cells seen, which says little of the true levels.
            power[0] = power[0].maximum(tuning.LEVEL_VARIANCE_RATIO * power[1])
        self._smooth(variances.copy_(power))
        if len(power) > 2:
            peaks = _peaks(torch.div(power, variances, out=variances))
            self._smooth(torch.div(power, peaks, out=variances)).mul_(peaks)
        typical = variances.flatten()[:: 1 + 2 * (variances.numel() // 100_000)].median()
        # The floor comes back in the next draws, so where gaps are many it would feed on itself.
        variances.add_(self._prior.floor * (1 - gaps.mean()) * typical).reciprocal_()

    def precondition(self, gaps: Tensor, rng: Generator) -> None:
        """Precondition the solver for these gaps, by how much precision they let through."""
        probe = self._basis.out_of(self._shocks(rng)).mul_(gaps)
        through = self._smooth(self._basis.into(probe, self._preconditioner).square_())
        through.add_(self._precision, alpha=1e-6).rsqrt_()
        through.mul_(torch.rsqrt(self._precision, out=probe.view_as(through)))

    def condition(
        self, data: Tensor, gaps: Tensor, tolerance: CGTolerance, rng: Generator | None = None
    ) -> Tensor:
        """Move the gaps of `data`, in place, to their mean given the other cells.

        With `rng` they move to a draw. This is conjugate gradients.
        """
        residual, direction, image = self._work
        solver = self._solvers.setdefault((tolerance, rng is None), GapSolver(tolerance))
        shocks = [] if rng is None else [self._basis.out_of(self._shocks(rng))]
        with self._basis.filtering(data, gaps, *shocks) as filtered:
            torch.neg(filtered(data, self._precision, image), out=residual)
            for pull in shocks:
                residual -= pull
            solver.solve(
                data,
                residual.mul_(gaps),
                direction,
                gaps,
                lambda vector: filtered(vector, self._precision, image),
                lambda vector: filtered(vector, self._preconditioner, image),
            )
        return data

    def _shocks(self, rng: Generator) -> Tensor:
        """Normal coordinates whose variances are the precisions."""
        shocks = torch.sqrt(self._precision, out=self._work[1].view_as(self._precision))
        for part in shocks.view(-1).split(_NORMALS_AT_ONCE):
            part *= sent(rng.standard_normal(len(part), np.float32), part)
        return shocks

    def _smooth(self, power: Tensor) -> Tensor:
        """In place."""
        here, there = power, self._work[2]
        for smoother in self._smoothers:
            here, there = smoother(here, there), here
        return power.copy_(here.view_as(power))


def _peaks(excess: Tensor) -> Tensor:
    """By how much each frequency stands out across the panel, as a season's do, or else 1."""
    means = excess.flatten(1).mean(1)
    means = torch.cat([means[:1], means.unfold(0, 3, 1).mean(1), means[-1:]])
    chance = 4 * math.sqrt(2 / (3 * excess[0].numel()))
    return means.where(means > 1 + chance, 1).view(-1, *[1] * (excess.ndim - 1))
