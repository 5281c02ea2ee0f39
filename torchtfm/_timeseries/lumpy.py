"""Distributions for series that are often zero. Each has exactly the mean that it is given."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import running_sums_
from torchtfm._timeseries import tuning

_TABLE_CELLS = 1 << 22
_LONGEST_TABLE = 2048


class Lumps(NamedTuple):
    """Small counts are negative binomial. Other amounts are zero, or else lognormal.

    A count of mean m has the variance `m + excess m + doubt m^2`, where the doubt is that of m
    itself (Snyder, Ord and Beaumont, 2012). An amount is zero with the probability
    `exp(-m / size)`, as when orders come at random. Each tensor is (series, 1).
    """

    is_lumpy: Tensor
    is_small_count: Tensor
    excess: Tensor
    size: Tensor
    log_variance: Tensor  # Of the amounts that are not zero.

    @classmethod
    def fit(cls, values: Tensor, seasons: tuple[int, ...]) -> Lumps:
        """From (series, T) values with gaps. A series with few sales is drawn to the panel."""
        count, n_sales = (~values.isnan()).sum(1, True), (values > 0).sum(1, True)
        zeros = 1 - n_sales.to(values) / count.clamp_min(1)
        is_lumpy = (zeros >= tuning.LUMPY_ZEROS) & (n_sales > 0) & ~(values < 0).any(1, True)
        if not is_lumpy.any():
            return cls(is_lumpy, is_lumpy, zeros.float(), zeros, zeros.float())
        mean, sales = values.nanmean(1, True), values.where(values > 0, torch.nan)
        sale = sales.nanmean(1, True)
        is_small = is_whole(values) & (sale <= tuning.LARGEST_SMALL_COUNT)
        variance = torch.full_like(mean, torch.inf)
        for lag in (lag for lag in (1, *seasons) if 2 * lag <= values.shape[1]):
            before, after = values[:, :-lag], values[:, lag:]
            # Half the mean squared change is a variance that a level or a season leaves alone.
            variance = torch.fmin(
                variance, ((after - before) / mean).square_().nanmean(1, True) / 2
            )
            # Zeros that come by the clock, as of sunshine, are forecast like any other value.
            ends, pairs = (((before > 0) & mask).sum(1, True) for mask in (after == 0, after >= 0))
            is_lumpy &= is_small | (ends >= tuning.LEAST_SURPRISE * zeros * pairs)

        def pooled(own: Tensor, among: Tensor) -> Tensor:
            panel = (
                own.where(among & (n_sales > 1) & own.isfinite(), torch.nan).nanmean().nan_to_num(0)
            )
            share = n_sales.to(own) / (n_sales + tuning.PRIOR_SALES)
            return panel.lerp(own.where(own.isfinite(), panel), share).float()

        excess = pooled((variance * mean).clamp_min(1).log(), is_lumpy & is_small).expm1()
        relative = (sales / sale - 1).square_().nansum(1, True) / (n_sales - 1)
        size = (mean / -zeros.log()).where(is_lumpy, 1)
        return cls(is_lumpy, is_small, excess, size, pooled(relative.log1p(), is_lumpy))

    def at_scores(self, means: Tensor, doubt: Tensor, scores: Tensor) -> Tensor:
        """The (n, series, times) values that have these normal scores.

        `means` is (series, times), and `doubt` broadcasts to it.
        """
        levels = torch.special.ndtr(scores.float()).expand(-1, *means.shape)
        values = self._amounts(means, doubt, levels)
        rows = (self.is_small_count & self.is_lumpy).nonzero()[:, 0]
        if len(rows):
            mean = means.detach()[..., rows, :].float().clamp_min(1e-12)
            odds = (self.excess[rows] + doubt.expand_as(means)[..., rows, :] * mean).clamp_min(1e-3)
            levels = levels[..., rows, :].flatten(1).T
            found = _negative_binomial(mean.flatten(), odds.flatten(), levels)
            values[..., rows, :] = found.T.reshape(-1, *mean.shape).to(values)
        return values

    def _amounts(self, means: Tensor, doubt: Tensor, levels: Tensor) -> Tensor:
        chance = -(-means / self.size.to(means)).float().expm1().clamp_max(-1e-12)
        among_sales = (1 - (1 - levels) / chance).clamp_max(1 - 1e-6)
        variance = self.log_variance + doubt.log1p() * chance
        logs = variance.sqrt() * torch.special.ndtri(among_sales.clamp_min(1e-6)) - variance / 2
        ratios: Tensor = (logs.exp() / chance).masked_fill_(among_sales <= 0, 0)
        return means * ratios


def is_whole(values: Tensor) -> Tensor:
    """(series, 1): whether a series holds only whole numbers."""
    return (values.detach().frac().nan_to_num_(0) == 0).all(-1, True)


def log_likelihood(counts: Tensor, mean: Tensor, odds: Tensor) -> Tensor:
    """Of the negative binomial with the variance `mean (1 + odds)`, less `log(counts!)`."""
    shape = mean / odds
    ways = (counts + shape).lgamma() - shape.lgamma()
    return ways + counts * odds.log() - (counts + shape) * odds.log1p()


def _negative_binomial(mean: Tensor, odds: Tensor, levels: Tensor) -> Tensor:
    """The quantiles of each cell at its (cells, n) levels, from a table of its distribution."""
    reach = mean + 6 * (mean * (1 + odds)).sqrt() + 8 * odds
    length = min(int(reach.max()) + 4, _LONGEST_TABLE)
    counts = torch.arange(length, device=mean.device, dtype=mean.dtype)
    step, parts = max(_TABLE_CELLS // length, 1), []
    for m, o, wanted in zip(
        *(t.split(step) for t in (mean[:, None], odds[:, None], levels)), strict=True
    ):
        ratios = ((m + o * (counts - 1)) / ((1 + o) * counts)).log_()
        ratios[:, :1] = -m / o * o.log1p()
        table = running_sums_(running_sums_(ratios).exp_())
        parts.append(torch.searchsorted(table, wanted.minimum(table[:, -1:]).contiguous()))
    return torch.cat(parts)
