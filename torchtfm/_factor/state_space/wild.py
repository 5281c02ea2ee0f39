"""Finds wild times and cells, and gives each a variance that makes it count as one usual value.

A wild time is not dropped. Its shocks and its noise are both allowed to be large, so the factors
still follow a crash, while the parameters and the later times are spared.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.smoother import Posterior, smooth
from torchtfm._factor.state_space.system import Observations, System, Volatility


def first_guess(data: Observations, spreads: Tensor | float, lags: int) -> Volatility:
    """From the values alone, since a smoother that takes wild ones at face value hides them.

    The shocks after a wild time are suspect too, as their lags are wild.
    """
    noise, cells = _wild_noise((data.values / spreads).square_(), data)
    shocks = torch.constant_pad_nd(noise, (lags, 0), 1.0).unfold(0, lags + 1, 1).amax(1)
    return Volatility(shocks, noise, cells)


def reassessed(posterior: Posterior) -> Volatility:
    """From the smoothed shocks and residuals."""
    system, data = posterior.system, posterior.data
    squares = posterior.cells().sub_(data.values).square_().div_(system.noise).mul_(data.is_seen)
    lengths = posterior.standard_shocks().square().sum(1)
    is_wild = lengths > tuning.WILD_SHOCK_BASE + tuning.WILD_SHOCK_EACH * system.size
    return Volatility((lengths / system.size).where(is_wild, 1), *_wild_noise(squares, data))


def smooth_robustly(system: System, data: Observations, spreads: Tensor) -> Posterior:
    posterior = smooth(system, data.under(first_guess(data, spreads, system.lags)))
    for _ in range(tuning.REWEIGHTINGS):
        volatility = reassessed(posterior)
        if are_calm(posterior.data.volatility, volatility):
            break
        posterior = smooth(system, data.under(volatility))
    return posterior


def are_calm(*volatilities: Volatility) -> bool:
    peaks = [part.amax() for one in volatilities for part in (one.shocks, one.cells)]
    return bool(torch.stack(peaks).amax() <= 1)


def _wild_noise(squares: Tensor, data: Observations) -> tuple[Tensor, Tensor]:
    """The volatility of each time and cell, from squares whose usual mean is 1."""
    counts = data.is_seen.sum(1).clamp_min(1).to(squares)

    def by_series(by_time: Tensor) -> Tensor:
        excess = torch.constant_pad_nd(by_time - 1, (data.aggregation.width - 1, 0))
        return data.aggregation.variance_factors(excess).add_(1)

    typical = (
        squares.log1p().sum(1) / counts
    ).exp()  # A geometric mean, which a typo hardly moves.
    is_wild_cell = squares > by_series(typical).mul_(tuning.WILD_CELL)
    limit = tuning.WILD_NOISE_LEVEL + tuning.WILD_NOISE_MARGIN / counts.sqrt()
    is_wild_time = squares.clamp_max(tuning.WILD_NOISE_CAP).sum(1) / counts > limit
    noise = (squares.masked_fill(is_wild_cell, 0).sum(1) / counts).where(is_wild_time, 1)
    return noise.clamp_min_(1), squares.where(is_wild_cell, by_series(noise))
