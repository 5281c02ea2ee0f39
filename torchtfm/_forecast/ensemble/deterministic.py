"""The deterministic terms of each series: level, trend, seasonal means and regressors."""

import dataclasses

import torch
from torch import Tensor

from torchtfm._forecast import tuning
from torchtfm._forecast.history import History
from torchtfm._linalg.gaps import any_in_row, count_by_series
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.pooling import pooled_slopes, products
from torchtfm._timeseries.seasonality.harmonics import shrunk_seasonal_means
from torchtfm._timeseries.seasonality.means import folded, repeated, seasonal_component
from torchtfm._timeseries.smoothing import interpolated, moving_average


@dataclasses.dataclass(frozen=True, eq=False)
class DeterministicTerms:
    """`z_t = level + slope (t - T / 2) + sum_s means_s[t mod s] + coefficients' w_t + u_t`.

    z is the Box-Cox transform of a series, w the covariates and u the residual: a regression with
    autoregressive errors (Box and Jenkins, 1970). Each tensor has a row for each series.
    """

    box_cox: BoxCox
    length: int  # T, of the fit.
    level: Tensor
    slope: Tensor
    seasonal_means: tuple[Tensor, ...]
    coefficients: Tensor  # (series, covariates). Only models of formats 2 and 3 have any.
    noise_share: Tensor  # From 0 for a random walk to 1 for white noise.
    seasonal_dof: float  # The effective degrees of freedom of a series' seasonal means.

    def at(self, history: History, first: int, count: int) -> Tensor:
        """All terms but the trend, for `count` times from the history's `first`."""
        values = self.level.expand(-1, count)
        for means in self.seasonal_means:
            values = values + repeated(means, count, history.starts + first)
        if len(history.covariates):
            values = values + self.coefficients @ history.covariates[..., first : first + count]
        return values

    def trend(self, history: History, first: int, count: int) -> Tensor:
        """Linear up to the history's end, and then damped over as many steps as the fit had."""
        times, span = history.times(first, count), self.length
        ahead = (times - history.starts - history.length).clamp_min(0)
        ahead, known = ahead.float(), times - ahead
        return self.slope * (known.float() - self.length / 2 + span * (ahead / span).tanh())

    def adjustment(
        self, history: History, first: int, count: int, has_trend: bool, has_seasonal_means: bool
    ) -> Tensor:
        """What a member with these terms adds to `at`."""
        extra = self.level.new_zeros(1, 1).expand(len(self.level), count)
        if has_trend:
            extra = self.trend(history, first, count)
        for means in () if has_seasonal_means else self.seasonal_means:
            extra = extra - repeated(means, count, history.starts + first)
        return extra

    def residuals(self, history: History) -> Tensor:
        """z less `at`, with the gaps interpolated."""
        rest = self.box_cox.forward(history.values).sub_(self.at(history, 0, history.length))
        if not history.has_gaps:
            return rest
        observed, trend = ~rest.isnan(), self.trend(history, 0, history.length)
        noise_share = self.noise_share.expand(*rest.shape[:-1], 1)
        rows = (part.flatten(0, -2) for part in (rest - trend, observed, noise_share))
        return _interpolated(*rows).view_as(rest) + trend


def fit_terms(history: History, box_cox: BoxCox, seasons: tuple[int, ...]) -> DeterministicTerms:
    z = box_cox.forward(history.values)
    observed, length = ~z.isnan(), history.length
    z = z.nan_to_num_(0)
    whole = z
    if history.has_gaps:
        seasonal = seasonal_component(z, observed, seasons)
        rest = z - seasonal
        whole = seasonal + _interpolated(rest, observed, _noise_share(rest, observed))
    means, dof = shrunk_seasonal_means(whole, history.dims, seasons)
    for season in means:
        z -= repeated(season, length)
    level = (z * observed.view(torch.uint8)).sum(1, True) / count_by_series(observed).clamp_min(1)
    # Series share a rate of growth sooner than a rise in their own units.
    unit = box_cox.scale.float() if box_cox.power == 0 else torch.ones_like(level)
    slope = _slope((z - level) * unit, observed) / unit
    noise_share = _noise_share(z, observed)
    return DeterministicTerms(
        box_cox, length, level, slope, means, z.new_empty(len(z), 0), noise_share, dof
    )


def _noise_share(rows: Tensor, observed: Tensor) -> Tensor:
    """`2 - V(2) / V(1)`, for the mean squared change V(k), which for a random walk grows with k."""

    def change(lag: int) -> Tensor:
        both = observed[:, lag:] & observed[:, :-lag]
        changes = (rows[:, lag:] - rows[:, :-lag]).mul_(both.view(torch.uint8))
        return changes.square_().sum(1, True) / count_by_series(both)

    return (2 - change(2) / change(1)).nan_to_num(0.5).clamp(0, 1)


def _interpolated(rows: Tensor, observed: Tensor, noise_share: Tensor) -> Tensor:
    """Linear interpolation, from end points that are smoothed as far as they are noise."""
    whole, gappy = rows, any_in_row(~observed).nonzero()[:, 0]
    observed, width = observed[gappy], min(tuning.DENOISING_WIDTH, rows.shape[1])
    rows, noise_share = rows[gappy].where(observed, 0), noise_share.expand(len(rows), 1)[gappy]
    shares = moving_average(observed.float(), width).clamp_min(1 / width)
    local = moving_average(rows, width) / shares
    filled = rows.where(observed, interpolated(rows.lerp(local, noise_share), observed))
    return whole.index_copy(0, gappy, filled)


def _slope(rows: Tensor, observed: Tensor) -> Tensor:
    """The mean rise between blocks, whose error is known for random walks and for noise alike."""
    length = rows.shape[1]
    width = max(length // tuning.TREND_BLOCKS, 1)
    kept = slice(length % width, None)
    is_known = any_in_row(folded(observed[:, kept], width))[..., 0]
    rises = folded(interpolated(rows, observed)[:, kept], width).mean(2).diff()
    both = (is_known[:, 1:] & is_known[:, :-1]).float()
    unit = (rises * both).square().mean().sqrt() + 1e-20
    sums = products(torch.stack([both, rises * both / unit], 1))
    return pooled_slopes(sums, both.sum(1), *tuning.TREND_PRIOR) * unit / width
