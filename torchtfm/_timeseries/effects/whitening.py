"""A causal filter that takes a panel's level, memory and seasons out of any rows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.seasonality.means import folded

_SAMPLED_CELLS = 1 << 18  # Enough to fit a handful of weights.


class Whitening(NamedTuple):
    """`u_t = y_t - sum_w a_w mean(y_{t-1}, ..., y_{t-w})`, less what u has been in that phase.

    The weights a sum to 1, and the period 1 takes out a trend. After it, least squares is
    generalised least squares (Cochrane and Orcutt, 1949). All series share it, so a shared column
    is filtered once. It reads only the past, so that no fold of a validation mirrors another.
    """

    windows: tuple[int, ...]
    weights: tuple[float, ...]
    seasons: tuple[tuple[int, float], ...]  # Each period, and the noise's variance over its own.

    @classmethod
    def fit(
        cls, rows: Tensor, seasonal: Tensor, observed: Tensor, seasons: tuple[int, ...]
    ) -> Whitening:
        """To (series, T) rows whose gaps are filled, and whose seasonal component is given."""
        some = slice(None, None, rows.numel() // _SAMPLED_CELLS + 1)
        rows, plain, observed = rows[some], rows[some] - seasonal[some], observed[some]
        windows = (*(w for w in tuning.WINDOWS if 4 * w <= rows.shape[1]), rows.shape[1])
        errors = torch.stack([cls((window,), (1,), ())(plain) for window in windows])
        errors *= observed & observed.roll(1, 1)
        size = errors[0].square().mean(1, True).sqrt() + 1e-20
        errors = (errors / size / (errors[0] / size / 3).abs().clamp_min(1)).flatten(1)
        found = cls(windows, _weights(widened(errors @ errors.T).cpu()), ())
        for period in (period for period in (1, *seasons) if period < rows.shape[1]):
            ratio = _noise_ratio((found(rows) / size).mul_(observed), observed, period)
            if ratio < tuning.LARGEST_NOISE_RATIO:
                found = found._replace(seasons=(*found.seasons, (period, ratio)))
        return found

    def __call__(self, rows: Tensor) -> Tensor:
        length = rows.shape[-1]
        rows = rows - rows[..., :1]
        sums, rest = running_sums_(rows.clone()), rows.clone()
        counts = torch.arange(1, length, device=rows.device).float()
        for window, weight in zip(self.windows, self.weights, strict=True):
            if window == 1:
                rest[..., 1:].sub_(rows[..., :-1], alpha=weight)
            elif weight:
                rest[..., 1:].addcmul_(sums[..., :-1], -weight / counts.clamp_max(window))
                rest[..., window + 1 :].add_(sums[..., : -window - 1], alpha=weight / window)
        for period, ratio in self.seasons:
            rest = _seasonal_innovations(rest.flatten(0, -2), period, ratio).view(rest.shape)
        return rest


def _weights(products: Tensor) -> tuple[float, ...]:
    """The mixture of the windows' errors that is least, with no negative weight."""
    products = products + (1e-3 * products.diagonal() + 1e-20).diag_embed()
    kept = list(range(len(products)))
    while True:
        solved = torch.linalg.solve(products[kept][:, kept], torch.ones_like(products[0, kept]))
        if solved.min() >= 0:
            break
        del kept[int(solved.argmin())]
    weights = torch.zeros_like(products[0])
    weights[kept] = solved / solved.sum()
    # A filter that is nearly a difference would show only what a covariate does at once.
    excess = (weights[0] - tuning.MOST_MEMORY).clamp_min(0)
    weights[0] -= excess
    weights[min(tuning.SLOW_WINDOW, len(weights) - 1)] += excess
    return tuple(weights.tolist())


def _noise_ratio(rows: Tensor, observed: Tensor, period: int) -> float:
    """From the correlation of values in one phase."""
    squares, counts = rows.square().sum(), folded(observed, period).sum(1)
    products = folded(rows, period).sum(1).square().sum() - squares
    covariance = products / (counts * (counts - 1)).sum().clamp_min(1)
    correlation = float((covariance * counts.sum() / (squares + 1e-20)).clamp(1e-4, 0.99))
    return 1 / correlation - 1


def _seasonal_innovations(rows: Tensor, period: int, ratio: float) -> Tensor:
    """Those of white noise plus a random effect of each phase, with a constant variance."""
    cycles = folded(rows, period)
    seen = torch.arange(cycles.shape[1], device=rows.device).float()[:, None] + ratio
    earlier = running_sums_(cycles.mT.clone()).mT - cycles
    rest = torch.addcdiv(cycles, earlier, seen, value=-1).mul_((1 + 1 / seen).rsqrt())
    return rest.flatten(1)[:, : rows.shape[1]].contiguous()
