"""Checks the seasons that a user names, and finds those that the data have."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._linalg.cosines import Cosines
from torchtfm._timeseries.parts import count_by_series
from torchtfm._timeseries.scaling import units_of
from torchtfm._timeseries.seasonality.means import interpolated, moving_average, phase_means
from torchtfm._timeseries.spectrum import Smoother


@dataclasses.dataclass(frozen=True)
class Search:
    """What "auto" stands for. A `likely` period, such as 12 in monthly data, needs less proof."""

    likely: tuple[int, ...] = ()


Seasons: TypeAlias = Literal["auto"] | int | Sequence[int] | Search

_FALSE_ALARMS = 0.005
_LEAST_RATIO = 1.2  # A weaker season is of no use, however sure we are of it.
_NEAR_LAGS = 6  # Memory that whitening leaves behind would pass for a short season.
_LEAST_CYCLES = 2.5
_MOST_SEASONS = 2
_MOST_SEARCHES = 5
_HARMONICS = 4  # A period that is at most this many times another one takes its place.
_UNRELATED = 8  # Nearer periods that are no multiples are side bands of the first.
_PROBES = 24


def check_seasons(seasons: object, length: int) -> tuple[int, ...] | Search:
    """The periods, shortest first, unless they are yet to be found."""
    if isinstance(seasons, Search):
        return seasons
    if isinstance(seasons, str) or seasons is None:
        if seasons != "auto":
            raise ValueError(
                f"seasons must be 'auto', a period, several periods, or () for none, "
                f"but is {seasons!r}"
            )
        return Search()
    if isinstance(seasons, Tensor | np.ndarray):
        seasons = seasons.tolist()
    named = seasons if isinstance(seasons, Sequence) else [seasons]
    periods = sorted({check_int(period, "each period in seasons", 1) for period in named} - {1})
    if periods and periods[-1] > length:
        raise ValueError(
            f"a season of {periods[-1]} steps is longer than the data, which have {length} time "
            "points; time is the first axis"
        )
    return tuple(periods)


def detect_seasons(x: Tensor, search: Search) -> tuple[int, ...]:
    """`find_seasons` for a user's (T, d_1, ..., d_K), where NaN is a gap."""
    rows = x.flatten(1).T.contiguous()
    seen = ~rows.isnan()
    return find_seasons(units_of(rows, seen, tuple(x.shape[1:]), ()).of(rows), seen, search)


def find_seasons(rows: Tensor, seen: Tensor, search: Search) -> tuple[int, ...]:
    """The periods whose means by phase explain more of the whitened series than chance would."""
    length = rows.shape[1]
    likely = [period for period in search.likely if 2 * period <= length]
    if length < 2 * _LEAST_CYCLES:
        return ()
    white = _whitened(rows, seen)
    found: list[int] = []
    for _ in range(_MOST_SEARCHES):
        scores = _scores(white, likely, sum(found))
        periods = np.arange(len(scores))
        for known in found:
            is_multiple = (periods % known == 0) & (periods > known)
            is_far = (periods > _UNRELATED * known) | (periods * _UNRELATED < known)
            scores *= np.where(is_multiple, 1, 0.5 * is_far)
        period = int(scores.argmax())
        if scores[period] <= 0:
            break
        if near := [p for p in likely if scores[p] > 0 and abs(p - period) <= period // 20]:
            period = near[0]
        elif not any(period % known == 0 for known in found):
            period = _sharpened(period, scores, rows, seen)
        others = [p for p in found if period % p or period > _HARMONICS * p]
        if len(others) == _MOST_SEASONS:
            break
        found = [*others, period]
        white.sub_(phase_means(white, seen, period)).mul_(seen)
    return tuple(sorted(found))


def _whitened(rows: Tensor, seen: Tensor) -> Tensor:
    """Series of like size, without their trends, their short memory or their wild values."""
    whole = interpolated(rows, seen)
    whole /= torch.linalg.vector_norm(whole.diff(), dim=1, keepdim=True).clamp_min(1e-20)
    cosines = Cosines(rows.shape[1], rows)
    waves = cosines.into(whole, torch.empty_like(whole))
    waves[:, 0] = 0
    power = waves.square().mean(0)
    power[0] = power[1]
    # A geometric mean is hardly lifted by the peaks that we seek.
    smoother, logs = Smoother(len(power), 0.5, rows), (power + 1e-7 * power.mean() + 1e-30).log()
    envelope = smoother(logs, power)
    white = cosines.out_of(waves.mul_(envelope.mul(-0.5).exp()), whole).mul_(seen)
    sizes = torch.linalg.vector_norm(white, dim=1, keepdim=True).square() / count_by_series(
        seen
    ).clamp_min(1)
    return white.div_(sizes.sqrt().clamp_min(1e-20)).clamp_(-4, 4)


def _scores(white: Tensor, likely: list[int], removed: int) -> NDArray[np.float64]:
    """For each period, the F ratio of an analysis of variance by phase, in standard errors.

    The score is zero where chance could explain it. `removed` means of each series have been taken
    out already.
    """
    longest = int(white.shape[1] / _LEAST_CYCLES)
    periods = np.union1d(np.arange(2, longest + 1), likely).astype(np.int64)
    scores = np.zeros(periods[-1] + 1)
    ratios = _ratios(white, periods) * (1 - removed / white.shape[1])
    # Wilson and Hilferty's cube root makes a chi-square normal.
    variance = 2 / (9 * (periods - 1) * _independent_series(white))
    deviates = (np.cbrt(ratios) - 1 + variance) / np.sqrt(variance)
    # A period that was named in advance is not one of many tries.
    least = [NormalDist().inv_cdf(1 - _FALSE_ALARMS / tries) for tries in (1, longest)]
    is_real = (deviates > np.where(np.isin(periods, likely), *least)) & (ratios > _LEAST_RATIO)
    scores[periods] = is_real * (ratios - 1) * np.sqrt(periods - 1)
    return scores


def _ratios(rows: Tensor, periods: NDArray[np.int64]) -> NDArray[np.float64]:
    """An F ratio is one plus twice the autocorrelations at the period's multiples."""
    length = rows.shape[1]
    size = 1 << (2 * length - 1).bit_length()
    power = rows.new_zeros(size // 2 + 1)
    for part in rows.chunk(16):
        power += torch.fft.rfft(part, size).abs().square().sum(0)
    products = torch.fft.irfft(power, size)[:length].numpy(force=True).astype(np.float64)
    correlations = products / max(products[0], 1e-30)
    correlations[: min(_NEAR_LAGS, length // 8)] = 0
    return np.array([1 + 2 * correlations[period::period].sum() for period in periods])


def _sharpened(period: int, scores: NDArray[np.float64], rows: Tensor, seen: Tensor) -> int:
    """Whitening blurs a slow, smooth wave, so the raw series help to choose among neighbours."""
    near = np.flatnonzero(scores > 0.5 * scores[period])
    near = near[np.abs(near - period) <= period // 20]
    if len(near) == 1:
        return period
    rest = interpolated(rows, seen)
    rest.sub_(moving_average(rest, period)).mul_(seen)
    return int(near[np.argmax(near * (_ratios(rest, near) - 1))])


def _independent_series(white: Tensor) -> float:
    """How many independent series the panel is worth, from how alike its time points are."""
    length = white.shape[1]
    # Steps of the golden ratio line up with no season.
    lags = {math.ceil(length / 2 * (k * 0.618034 % 1)) for k in range(1, _PROBES + 1)}
    products = torch.empty_like(white)
    alike = [
        torch.mul(white[:, lag:], white[:, :-lag], out=products[:, lag:]).sum(0) for lag in lags
    ]
    count = (torch.linalg.vector_norm(white).square() / length).square() / torch.cat(
        alike
    ).square().mean()
    return float(count.nan_to_num(1).clamp(1, len(white)))
