"""Finds wild times and cells, and gives each a variance as large as it is.

A wild time is not dropped. Its shocks and its noise are both allowed to be large, so the factors
still follow a crash, while the parameters and the later times are spared.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.smoother import Posterior, smooth
from torchtfm._factor.state_space.system import Observations, System, Volatility


def first_guess(
    data: Observations, spreads: Tensor | float, lags: int, leeway: float = 1
) -> Volatility:
    """From the values alone, since a smoother that takes wild ones at face value hides them.

    The shocks after a wild time are suspect too, as their lags are wild.
    """
    noise, cells = _noise_volatility((data.values / spreads).square_(), data, leeway)
    shocks = torch.constant_pad_nd(noise, (lags, 0), 1.0).unfold(0, lags + 1, 1).amax(1)
    return Volatility(shocks, noise, cells)


def reassessed(posterior: Posterior, leeway: float = 1) -> Volatility:
    """From the smoothed shocks and residuals."""
    system, data = posterior.system, posterior.data
    squares = posterior.cells().sub_(data.values).square_().div_(system.noise).mul_(data.is_seen)
    noise, cells = _noise_volatility(squares, data, leeway)
    lengths = posterior.standard_shocks().square().sum(1)
    is_wild = lengths > leeway * (tuning.WILD_SHOCK_BASE + tuning.WILD_SHOCK_EACH * system.size)
    return Volatility((lengths / system.size).where(is_wild, 1), noise, cells)


def discounted(found: Volatility, sizes: Tensor, data: Observations) -> Volatility:
    """For a fit, in which a wild time should count for far less than a usual one.

    All its values pull one way, so a factor could turn to fit a few such times, and would then
    leave them small residuals. So it goes by the `sizes` of its values too, and is squared.
    """
    noise = found.noise.maximum(sizes).square().where(found.is_wild, 1)
    return Volatility(found.shocks, noise, found.cells.maximum(data.aggregation.of_noise(noise)))


def smooth_robustly(system: System, data: Observations, spreads: Tensor) -> Posterior:
    """For a fitted model. It has more leeway, as a crash that is weighed down is not nowcast."""
    guess = first_guess(data, spreads, system.lags, tuning.LEEWAY)
    posterior = smooth(system, data.under(guess))
    for _ in range(tuning.REWEIGHTINGS):
        volatility = reassessed(posterior, tuning.LEEWAY)
        if are_calm(posterior.data.volatility, volatility):
            break
        posterior = smooth(system, data.under(volatility))
    return posterior


def are_calm(*volatilities: Volatility) -> bool:
    peaks = [part.amax() for one in volatilities for part in (one.shocks, one.cells)]
    return bool(torch.stack(peaks).amax() <= 1)


def _noise_volatility(squares: Tensor, data: Observations, leeway: float) -> tuple[Tensor, Tensor]:
    """That of each time and of each cell, from (T, d) squares whose usual mean is 1."""
    counts, by_series = data.is_seen.sum(1).clamp_min(1), data.aggregation.of_noise
    # A geometric mean without the largest, so that a typo stands out even if it is alone.
    logs = squares.log1p()
    typical = ((logs.sum(1) - logs.amax(1)) / counts).exp().clamp_max(tuning.WILDEST_TIME)
    is_wild_cell = squares > by_series(typical).mul_(leeway * tuning.WILD_CELL)
    allowed = tuning.WILD_LEVEL * counts + tuning.WILD_CAP * tuning.LONE_CELLS
    is_wild_time = squares.clamp_max(leeway * tuning.WILD_CAP).sum(1) > leeway * allowed
    usual = (squares.masked_fill(is_wild_cell, 0).sum(1) / counts).maximum(typical)
    noise = usual.where(is_wild_time, 1)
    return noise, squares.where(is_wild_cell, by_series(noise))
