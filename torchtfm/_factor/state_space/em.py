"""Maximum likelihood by EM, through any pattern of gaps (Banbura and Modugno, 2014)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._estimation.problem import Stopping
from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.loadings import Structure
from torchtfm._factor.state_space.regressions import Regressions
from torchtfm._factor.state_space.smoother import Posterior, smooth
from torchtfm.ops._dispatch import fused

_JITTER = 1e-10  # Of a factor's variance, so that a path with no shocks leaves Q invertible.


class Iterate(NamedTuple):
    structure: Structure
    least_noise: Tensor  # (d,)
    posterior: Posterior  # Under the parameters of this iterate.

    @classmethod
    def of(cls, structure: Structure, posterior: Posterior) -> Iterate:
        share = (structure.n_coefficients() / posterior.data.counts).clamp_max(1)
        least_noise = (share**tuning.NOISE_FLOOR_POWER).clamp_min(tuning.LEAST_NOISE)
        return cls(structure, least_noise, posterior)


class Run(NamedTuple):
    last: Iterate
    log_likelihoods: list[float]  # At the start, and after each sweep.
    converged: bool


def maximize(start: Iterate, stopping: Stopping, bar: Progress) -> Run:
    """Sweeps until one gains less than `tol` for each value."""
    last, path = start, [float(start.posterior.log_likelihood)]
    least_gain = stopping.tol * float(start.posterior.data.counts.sum())
    for _ in range(stopping.max_iter):
        new = em_sweep(last.posterior.system.initial_covariance, last)
        bar.advance(1)
        value = float(new.posterior.log_likelihood)
        if not value >= path[-1]:  # Only rounding can do this, and then nothing is left to gain.
            return Run(last, path, not math.isnan(value))
        last = new
        path.append(value)
        if value - path[-2] < least_gain:
            return Run(last, path, True)
    return Run(last, path, False)


@fused
def em_sweep(initial_covariance: Tensor, iterate: Iterate) -> Iterate:
    """An M-step and an E-step. The likelihood cannot fall if the initial covariance is kept."""
    posterior = iterate.posterior
    system, data = posterior.system, posterior.data
    sums, factor_means, series_means = Regressions.of(posterior).centred()
    structure = iterate.structure.updated(sums, system.noise)
    loadings = structure.matrix()
    transition, shocks = autoregression(posterior.path.window_moments, system.size, system.lags)
    noise = sums.residual_squares(loadings) / data.counts.clamp_min(1)
    system = system._replace(
        loadings=loadings,
        intercepts=series_means - (loadings * factor_means).sum(1),
        noise=noise.maximum(iterate.least_noise),
        transition=transition,
        shocks=shocks,
        initial_covariance=initial_covariance,
    )
    return iterate._replace(structure=structure, posterior=smooth(system, data))


def sample_covariance(posterior: Posterior) -> Tensor:
    """Of stretches of the path as long as the initial one. It stands for the stationary one."""
    size = posterior.system.size
    moments = posterior.path.window_moments[:-size, :-size]
    return moments + _jitter(moments)


def autoregression(moments: Tensor, size: int, lags: int) -> tuple[Tensor, Tensor]:
    """`Phi = S10 S00^-1` and `Q = S11 - Phi S10'`, from the moments of a window."""
    past, now = slice(-(lags + 1) * size, -size), slice(-size, None)
    transition = torch.linalg.solve_ex(moments[past, past], moments[past, now])[0].T
    shocks = moments[now, now] - transition @ moments[past, now]
    return transition, (shocks + shocks.T) / 2 + _jitter(moments[now, now])


def corrected_aic(run: Run) -> float:
    """Akaike's criterion, with Hurvich and Tsai's (1989) allowance for each series' length.

    It leaves out the autoregression, which is as large under either structure.
    """
    counts, k = run.last.posterior.data.counts, run.last.structure.n_coefficients() + 1
    return (
        float((2 * k * counts / (counts - k - 1).clamp_min(1)).sum()) - 2 * run.log_likelihoods[-1]
    )


def _jitter(covariance: Tensor) -> Tensor:
    return (_JITTER * covariance.diagonal()).diag()
