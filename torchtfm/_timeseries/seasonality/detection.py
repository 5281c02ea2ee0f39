"""Detects seasonal periods, by an analysis of variance of the prewhitened panel."""

import math
from statistics import NormalDist

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._linalg.cosines import Cosines, quick_length
from torchtfm._linalg.gaps import count_by_series
from torchtfm._timeseries import tuning
from torchtfm._timeseries.box_cox import RescaledBoxCox
from torchtfm._timeseries.seasonality.means import phase_means
from torchtfm._timeseries.seasonality.periods import Search
from torchtfm._timeseries.smoothing import interpolated, moving_average
from torchtfm._timeseries.spectrum import SpectrumSmoother

_PROBES = 24  # Lags at which the panel's effective size is measured.
_MOST_SEARCHES = 5
_TRANSFORMED_AT_ONCE = 1 << 18


def detect_seasons(x: Tensor, search: Search) -> tuple[int, ...]:
    """`find_seasons` for a user's (T, d_1, ..., d_K), where NaN is a gap."""
    rows = x.flatten(1).T.contiguous()
    observed = ~rows.isnan()
    z = RescaledBoxCox.fit(rows, observed, tuple(x.shape[1:]), ()).forward(rows)
    return find_seasons(z, observed, search)


def find_seasons(rows: Tensor, observed: Tensor, search: Search) -> tuple[int, ...]:
    """The periods whose seasonal means explain more than chance would, in (series, T) rows.

    This is the analysis-of-variance periodogram (Schwarzenberg-Czerny, 1989), pooled over series:
    `F(s) = 1 + 2 sum_j rho(j s)`. The best period's means are taken out, and the search repeats.
    """
    length = rows.shape[1]
    likely = [period for period in search.likely if 2 * period <= length]
    if length < 2 * tuning.LEAST_CYCLES_TO_DETECT:
        return ()
    white = _prewhitened(rows, observed)
    found: list[int] = []
    for _ in range(_MOST_SEARCHES):
        scores = _scores(white, likely, sum(found))
        periods = np.arange(len(scores))
        for known in found:
            is_multiple = (periods % known == 0) & (periods > known)
            far = tuning.UNRELATED_MULTIPLE
            is_far = (periods > far * known) | (periods * far < known)
            scores *= np.where(is_multiple, 1, 0.5 * is_far)
        period = int(scores.argmax())
        if scores[period] <= 0:
            break
        if near := [p for p in likely if scores[p] > 0 and abs(p - period) <= period // 20]:
            period = near[0]
        elif not any(period % known == 0 for known in found):
            period = _sharpened(period, scores, rows, observed)
        others = [p for p in found if period % p or period > tuning.HARMONIC_MULTIPLE * p]
        if len(others) == tuning.MOST_SEASONS:
            break
        found = [*others, period]
        white.sub_(phase_means(white, observed, period)).mul_(observed)
    return tuple(sorted(found))


def _prewhitened(rows: Tensor, observed: Tensor) -> Tensor:
    """Series of like size, without their trends, short-run autocorrelation or outliers."""
    whole = interpolated(rows, observed)
    whole /= torch.linalg.vector_norm(whole.diff(), dim=1, keepdim=True).clamp_min(1e-20)
    cosines = Cosines(rows.shape[1], rows)
    waves = cosines.into(whole, torch.empty_like(whole))
    waves[:, 0] = 0
    power = waves.square().mean(0)
    power[0] = power[1]
    # A geometric mean is hardly lifted by the peaks that we seek.
    smoother = SpectrumSmoother(len(power), 0.5, rows)
    logs = (power + 1e-7 * power.mean() + 1e-30).log()
    envelope = smoother(logs, power)
    white = cosines.out_of(waves.mul_(envelope.mul(-0.5).exp()), whole).mul_(observed)
    counts = count_by_series(observed).clamp_min(1)
    sizes = torch.linalg.vector_norm(white, dim=1, keepdim=True).square() / counts
    return white.div_(sizes.sqrt().clamp_min(1e-20)).clamp_(-4, 4)


def _scores(white: Tensor, likely: list[int], removed: int) -> NDArray[np.float64]:
    """For each period, the F ratio of an analysis of variance by phase, in standard errors.

    The score is zero where chance could explain it. `removed` means of each series have been taken
    out already.
    """
    longest = int(white.shape[1] / tuning.LEAST_CYCLES_TO_DETECT)
    periods = np.union1d(np.arange(2, longest + 1), likely).astype(np.int64)
    scores = np.zeros(periods[-1] + 1)
    products, (count,) = (
        torch.cat([_lag_products(white), _effective_series(white)]).cpu().split([white.shape[1], 1])
    )
    ratios = _f_ratios(products, periods) * (1 - removed / white.shape[1])
    # Wilson and Hilferty's cube root makes a chi-square normal.
    variance = 2 / (9 * (periods - 1) * float(count))
    deviates = (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)
    # A period that was named in advance is not one of many tries.
    least = [NormalDist().inv_cdf(1 - tuning.FALSE_ALARM_RATE / tries) for tries in (1, longest)]
    is_significant = deviates > np.where(np.isin(periods, likely), *least)
    is_real = is_significant & (ratios > tuning.LEAST_F_RATIO)
    scores[periods] = is_real * (ratios - 1) * np.sqrt(periods - 1)
    return scores


def _lag_products(rows: Tensor) -> Tensor:
    """(T,): at each lag, summed over the series."""
    length = rows.shape[1]
    size = quick_length(2 * length)
    power = rows.new_zeros(size // 2 + 1)
    for part in rows.split(_TRANSFORMED_AT_ONCE // size + 1):
        power += torch.view_as_real(torch.fft.rfft(part, size)).square_().sum(0).sum(1)
    products: Tensor = torch.fft.irfft(power, size)[:length]
    return products


def _f_ratios(lag_products: Tensor, periods: NDArray[np.int64]) -> NDArray[np.float64]:
    """An F ratio is one plus twice the autocorrelations at the period's multiples."""
    products, length = lag_products.numpy(force=True).astype(np.float64), len(lag_products)
    correlations = products / max(products[0], 1e-30)
    correlations[: min(tuning.IGNORED_LAGS, length // 8)] = 0
    return np.array([1 + 2 * correlations[period::period].sum() for period in periods])


def _sharpened(period: int, scores: NDArray[np.float64], rows: Tensor, observed: Tensor) -> int:
    """Whitening blurs a slow, smooth wave, so the raw series help to choose among neighbours."""
    near = np.flatnonzero(scores > 0.5 * scores[period])
    near = near[np.abs(near - period) <= period // 20]
    if len(near) == 1:
        return period
    rest = interpolated(rows, observed)
    rest.sub_(moving_average(rest, period)).mul_(observed)
    return int(near[np.argmax(near * (_f_ratios(_lag_products(rest), near) - 1))])


def _effective_series(white: Tensor) -> Tensor:
    """How many independent series the panel is worth, from how alike its time points are."""
    length = white.shape[1]
    # Steps of the golden ratio line up with no season.
    lags = {math.ceil(length / 2 * (k * 0.618034 % 1)) for k in range(1, _PROBES + 1)}
    alike = torch.cat([torch.linalg.vecdot(white[:, lag:], white[:, :-lag], dim=0) for lag in lags])
    count: Tensor = (
        torch.linalg.vector_norm(white).square() / length
    ).square() / alike.square().mean()
    return count.nan_to_num(1).clamp(1, len(white))[None]
