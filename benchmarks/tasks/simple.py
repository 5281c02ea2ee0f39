"""One-line methods. Data are (T, series) arrays, with NaN for gaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np


def phase_means(x: np.ndarray, period: int, length: int) -> np.ndarray:
    """For `length` times, the mean at that phase, or the series' mean if that was never seen."""
    phases, seen = np.arange(len(x)) % period, ~np.isnan(x)
    sums, counts = np.zeros((2, period, x.shape[1]))
    np.add.at(sums, phases, np.where(seen, x, 0))
    np.add.at(counts, phases, seen)
    overall = sums.sum(0) / counts.sum(0).clip(1)
    return np.where(counts > 0, sums / counts.clip(1), overall)[np.arange(length) % period]


def lines(x: np.ndarray) -> np.ndarray:
    result = np.zeros_like(x)
    for index, series in enumerate(x.T):
        if len(times := np.flatnonzero(~np.isnan(series))):
            result[:, index] = np.interp(range(len(x)), times, series[times])
    return result


def simple_fills(x: np.ndarray, seasons: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Means by phase, plus none, half or all of the lines through what they leave."""
    for period in (1, *seasons):
        means = phase_means(x, period, len(x))
        rest = lines(x - means)
        yield from (means, means + rest / 2, means + rest)


def simple_forecasts(
    x: np.ndarray, seasons: tuple[int, ...], start: int, horizon: int
) -> Iterator[np.ndarray]:
    """Of `x[start:]`: means by phase, with the last departure forgotten, fading or kept."""
    steps = np.arange(len(x) - start) % horizon + 1
    origins = np.arange(start, len(x)) - steps
    for period in (1, *seasons):
        means = phase_means(x[:start], period, len(x))
        rest = np.nan_to_num(x - means)
        earlier, later = rest[: start - 1], rest[1:start]
        fading = (earlier * later).sum(0) / np.square(earlier).sum(0).clip(1e-300)
        for rate in (0.0, fading, 1.0):
            yield means[start:] + rate ** steps[:, None] * rest[origins]
