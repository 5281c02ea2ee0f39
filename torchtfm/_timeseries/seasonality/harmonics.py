"""Seasonal means in which each harmonic is shrunk by its signal-to-noise ratio."""

import torch
from torch import Tensor

from torchtfm._linalg.eigen import leading_vectors
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries import tuning
from torchtfm._timeseries.basis.kronecker import KroneckerBasis
from torchtfm._timeseries.seasonality.means import folded, repeated
from torchtfm._timeseries.smoothing import moving_average


def shrunk_seasonal_means(
    rows: Tensor, dims: tuple[int, ...], seasons: tuple[int, ...]
) -> tuple[tuple[Tensor, ...], float]:
    """Each season's (series, period) means, and their effective degrees of freedom per series.

    The means are weighted towards recent and typical cycles. In a Kronecker basis of the panel,
    each harmonic is then multiplied by Wiener's (1949) gain, `1 - noise / power`. Where one period
    is a few of another, the code calls them the week and the day.
    """
    seasonal_means, dof = [], 0.0
    for day, week in _nested(seasons):
        rest = _detrended(rows, week)
        basis = KroneckerBasis.fit(rest, dims)
        means, freedom = _shrunk_means(basis.into(rest), day, week // day)
        seasonal_means.append(basis.out_of(means))
        rows, dof = rows - repeated(seasonal_means[-1], rows.shape[1]), dof + freedom
    return tuple(seasonal_means), dof


def _nested(seasons: tuple[int, ...]) -> list[tuple[int, int]]:
    """A season and the next, if that is a few of it, as a week is of days. Else itself twice."""
    if (
        len(seasons) > 1
        and seasons[1] % seasons[0] == 0
        and seasons[1] <= tuning.MOST_NESTED_CYCLES * seasons[0]
    ):
        return [(seasons[0], seasons[1]), *_nested(seasons[2:])]
    return [(seasons[0], seasons[0]), *_nested(seasons[1:])] if seasons else []


def _detrended(rows: Tensor, period: int) -> Tensor:
    """A moving average is flat at its ends, so a straight line is taken out first."""
    length = rows.shape[1]
    rise = rows[:, -period:].mean(1, True) - rows[:, :period].mean(1, True)
    times = torch.arange(length, device=rows.device).float()
    rest = rows - rise * (times / max(length - period, 1))
    rest -= rest.mean(1, True)
    return rest.sub_(moving_average(rest, period))


def _shrunk_means(rows: Tensor, day: int, n_days: int) -> tuple[Tensor, float]:
    length, week = rows.shape[1], day * n_days
    weights = folded(_weights(rows, day, week)[None], week)[0]
    shares = weights / weights.sum(0).clamp_min(1e-20)
    by_week = folded(rows, week)
    means = (by_week * shares).sum(1)

    # The spectrum of a mean's error comes from the spectrum of the days around their means.
    error_share = shares.square().sum(0)
    scatter = ((by_week - means[:, None]) * shares.sqrt()).view(len(rows), -1, day)
    noise = _periodogram(torch.fft.rfft(scatter)).sum(1, True) / n_days
    noise *= error_share.mean() / (1 - error_share.mean()).clamp_min(1 / length)

    days = means.view(len(rows), n_days, day)
    kinds = leading_vectors((days @ days.mT).sum(0, True), n_days)[0]
    waves = torch.fft.rfft(kinds.T @ days)
    gains = _wiener_gains(_periodogram(waves) / (_smoothed(noise) + 1e-12))
    shrunk = kinds @ torch.fft.irfft(waves * gains, day)
    return shrunk.flatten(1), week * float(gains.mean())


def _weights(rows: Tensor, day: int, week: int) -> Tensor:
    """(T,) weights, which fall with age and for outlying days such as holidays."""
    length = rows.shape[1]
    times = torch.arange(length, device=rows.device)
    half_life = tuning.SEASONAL_HALF_LIFE * week * (length / week) ** 0.5
    recency = 0.5 ** ((length - times).float() / half_life)
    present = folded(torch.ones_like(rows[:1]), day)[0]
    usual = folded(rows, day).sum(1) / present.sum(0).clamp_min(1)
    deviation = (rows - repeated(usual, length)).square().sum(0, True)
    deviation = folded(deviation, day)[0].sum(1) / present.sum(1) + 1e-20
    # A Sunday is an outlier only beside other Sundays.
    alike = folded(deviation[None], week // day)[0]
    typical = lower_median(alike.where(alike > 0, torch.nan), 0)
    robustness = (repeated(typical, len(deviation))[0] / deviation).clamp(0.02, 1)
    weights: Tensor = recency * robustness[times // day]
    return weights


def _periodogram(waves: Tensor) -> Tensor:
    return waves.real.square() + waves.imag.square()


def _smoothed(spectra: Tensor) -> Tensor:
    padded = torch.cat([spectra[..., :1], spectra, spectra[..., -1:]], -1)
    return (padded[..., :-2] + padded[..., 2:] + 2 * spectra) / 4


def _wiener_gains(ratios: Tensor) -> Tensor:
    """Wiener's gains, from (coordinates, kinds of day, harmonics) ratios of power to noise.

    One ratio is too rough to go by. So it is pooled with those of the nearest harmonics, and of
    the coordinates whose seasons are about as strong.
    """
    own = _smoothed(_smoothed(ratios))
    order = ratios.log1p().sum((1, 2)).argsort()
    ranked = own[order].clamp_max(50).flatten(1).T
    pooled = moving_average(ranked, min(tuning.POOLED_COORDINATES, len(order))).T.reshape(own.shape)
    return (1 - 2 / (own + pooled[order.argsort()]).clamp_min(1e-20)).clamp_min_(0)
