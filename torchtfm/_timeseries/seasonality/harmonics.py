"""The fixed part of the seasons: means by phase, with each harmonic shrunk by its own evidence."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import lower_median
from torchtfm._timeseries.basis.kronecker import learn_rotation
from torchtfm._timeseries.seasonality.means import folded, moving_average, repeated

_HALF_LIFE = 0.7  # Times the root of the number of cycles. Seasons change, so old ones count less.
_MOST_DAYS = 64
_NEIGHBOURS = 9


def learn_cycles(
    rows: Tensor, dims: tuple[int, ...], seasons: tuple[int, ...]
) -> tuple[tuple[Tensor, ...], float]:
    """(series, period) cycles that add up to the seasons, and the means that a series spent."""
    cycles, spent = [], 0.0
    for day, week in _nested(seasons):
        rest = _detrended(rows, week)
        rotation = learn_rotation(rest, dims)
        cycle, freedom = _shrunk_means(rotation.into(rest), day, week // day)
        cycles.append(rotation.out_of(cycle))
        rows, spent = rows - repeated(cycles[-1], rows.shape[1]), spent + freedom
    return tuple(cycles), spent


def _nested(seasons: tuple[int, ...]) -> list[tuple[int, int]]:
    """A season and the next, if that is a few of it, as a week is of days. Else itself twice."""
    if len(seasons) > 1 and seasons[1] % seasons[0] == 0 and seasons[1] <= _MOST_DAYS * seasons[0]:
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
    noise = _power(torch.fft.rfft(scatter)).sum(1, True) / n_days
    noise *= error_share.mean() / (1 - error_share.mean()).clamp_min(1 / length)

    days = means.view(len(rows), n_days, day)
    kinds = torch.linalg.eigh((days @ days.mT).sum(0))[1]
    waves = torch.fft.rfft(kinds.T @ days)
    gains = _gains(_power(waves) / (_smoothed(noise) + 1e-12))
    shrunk = kinds @ torch.fft.irfft(waves * gains, day)
    return shrunk.flatten(1), week * float(gains.mean())


def _weights(rows: Tensor, day: int, week: int) -> Tensor:
    """(T,): less for old days, and for odd ones such as holidays."""
    length = rows.shape[1]
    times = torch.arange(length, device=rows.device)
    recency = 0.5 ** ((length - times).float() / (_HALF_LIFE * week * (length / week) ** 0.5))
    present = folded(torch.ones_like(rows[:1]), day)[0]
    usual = folded(rows, day).sum(1) / present.sum(0).clamp_min(1)
    oddness = (rows - repeated(usual, length)).square().sum(0, True)
    oddness = folded(oddness, day)[0].sum(1) / present.sum(1) + 1e-20
    # A Sunday is odd only beside other Sundays.
    alike = folded(oddness[None], week // day)[0]
    typical = lower_median(alike.where(alike > 0, torch.nan), 0)
    trust = (repeated(typical, len(oddness))[0] / oddness).clamp(0.02, 1)
    weights: Tensor = recency * trust[times // day]
    return weights


def _power(waves: Tensor) -> Tensor:
    return waves.real.square() + waves.imag.square()


def _smoothed(spectra: Tensor) -> Tensor:
    padded = torch.cat([spectra[..., :1], spectra, spectra[..., -1:]], -1)
    return (padded[..., :-2] + padded[..., 2:] + 2 * spectra) / 4


def _gains(ratios: Tensor) -> Tensor:
    """Wiener's gains, from (coordinates, kinds of day, harmonics) ratios of power to noise.

    One ratio is too rough to go by. So it is pooled with those of the nearest harmonics, and of
    the coordinates whose seasons are about as strong.
    """
    own = _smoothed(_smoothed(ratios))
    order = ratios.log1p().sum((1, 2)).argsort()
    ranked = own[order].clamp_max(50).flatten(1).T
    pooled = moving_average(ranked, min(_NEIGHBOURS, len(order))).T.reshape(own.shape)
    return (1 - 2 / (own + pooled[order.argsort()]).clamp_min(1e-20)).clamp_min_(0)
