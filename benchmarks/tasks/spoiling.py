"""Real panels made hard: spoilt cells, planted faults, and simulated counts like theirs."""

import numpy as np

SPOILT_SHARE = 0.005
_SENTINELS = 9999.0, -999.0, 99999.0, -9999.0
_SLIPS = 10, 100, 0.1, 0.01
_FAULT = 0.7


def spoilt(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Sentinels, slipped decimals and zeros, a third of each."""
    wrong = rng.choice(_SENTINELS, x.shape), x * rng.choice(_SLIPS, x.shape), np.zeros_like(x)
    is_spoilt = (rng.random(x.shape) < SPOILT_SHARE) & np.isfinite(x)
    return np.where(is_spoilt, np.choose(rng.integers(0, 3, x.shape), wrong), x)


def with_faults(
    x: np.ndarray, start: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Some cells after the start, none of them small, at 0.7 of their value; and their mask."""
    is_fault = np.zeros(x.shape, bool)
    places = np.flatnonzero(x[start:] > np.nanmedian(x, 0) / 4)
    is_fault[start:].flat[rng.choice(places, count, replace=False)] = True
    return np.where(is_fault, _FAULT * x, x), is_fault[start:]


def average_precision(scores: np.ndarray, is_fault: np.ndarray) -> float:
    """Of the ranking by the lowest score."""
    hits = is_fault.ravel()[np.argsort(np.nan_to_num(scores), None)]
    return float((hits.cumsum() / np.arange(1, hits.size + 1))[hits].mean())


def counts_like(
    x: np.ndarray, period: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Negative binomial counts with each series' mean and dispersion, and their true means.

    All series share the panel's mean profile over the period.
    """
    mean = np.nanmean(x, 0)
    odds = np.clip(np.nanvar(x, 0) / np.maximum(mean, 1e-9) - 1, 1e-3, None)
    totals, phases = np.nanmean(x.reshape(len(x), -1), 1), np.arange(len(x)) % period
    profile = np.array([totals[phases == phase].mean() for phase in range(period)]) / totals.mean()
    means = np.maximum(np.multiply.outer(profile[phases], mean), 1e-9)
    return rng.negative_binomial(means / odds, 1 / (1 + odds)).astype(float), means
