"""Simulated panels of the kinds that the public tasks lack, and gaps of every shape."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from benchmarks.tasks.scoring import Filling, Forecasting


def _walks(rng: Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal(shape).cumsum(0)


def _monthly_counts(rng: Generator) -> tuple[np.ndarray, tuple[int, ...]]:
    """From under one to hundreds a month, by region and product, with growth."""
    months = np.arange(139)[:, None, None]
    level = rng.normal(1.5, 1, (8, 1)) + rng.normal(0, 1, 5) + months * rng.normal(3e-3, 3e-3, 5)
    season = rng.uniform(0.2, 0.6, (8, 1)) * np.sin(np.pi * months / 6 + rng.uniform(0, 2, 5))
    shocks = 0.03 * _walks(rng, 139, 8, 1) + 0.1 * rng.standard_normal((139, 1, 5))
    return rng.poisson(np.exp(level + season + shocks)).astype(float), (12,)


def _short_panel(rng: Generator) -> tuple[np.ndarray, tuple[int, ...]]:
    """Three dozen persistent series of unlike sizes, over fifty years."""
    shared = _walks(rng, 50, 2) @ rng.normal(0.7, 0.5, (2, 36))
    return np.exp(rng.normal(3, 0.7, 36) + 0.03 * (shared + _walks(rng, 50, 36))), ()


def _unrelated_walks(rng: Generator) -> tuple[np.ndarray, tuple[int, ...]]:
    """No method can beat straight lines here."""
    return _walks(rng, 80, 24) * np.exp(rng.normal(0, 0.5, 24)), ()


def _drifting_levels(rng: Generator) -> tuple[np.ndarray, tuple[int, ...]]:
    """Five long hourly series, with a daily and a weekly season."""
    hours = np.arange(3100)[:, None]
    daily = 2 * np.sin(np.pi * hours / 12 + rng.uniform(0, 2, 5))
    weekend = (hours % 168 >= 120) * rng.uniform(1, 2, 5)
    drift = 0.1 * (_walks(rng, 3100, 5) + _walks(rng, 3100, 1))
    return daily - weekend + drift + 0.3 * rng.standard_normal(drift.shape), (24, 168)


PANELS = {
    "monthly counts": _monthly_counts,
    "short panel": _short_panel,
    "unrelated walks": _unrelated_walks,
    "drifting levels": _drifting_levels,
}
GAPS = "scattered", "outages", "blackouts", "ragged ends"


def gaps(kind: str, shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    length, *dims = shape
    times = np.arange(length).reshape(-1, *[1] * len(dims))
    if kind == "scattered":
        return rng.random(shape) < 0.25
    if kind == "ragged ends":
        first, lost = (rng.uniform(-most, most, dims) * length for most in (0.35, 0.15))
        return (times < first) | (times >= length - lost)
    run, rows = (min(length // 10, 80), dims[0]) if kind == "outages" else (3, 1)
    keys = rng.random((length // run + 1, rows, *[1] * (len(dims) - 1)))
    return np.broadcast_to(keys[times.ravel() // run] < 0.2, shape)


def made_up_task(panel: str, kind: str, seed: int) -> Filling:
    rng = np.random.default_rng(seed)
    x, seasons = PANELS[panel](rng)
    return Filling(x, seasons, gaps(kind, x.shape, rng))


def _yearly_accounts(rng: Generator) -> Forecasting:
    """Thirty regions by five measures of unlike sizes, which grow unevenly, with gaps."""
    length, shocks = 44, rng.standard_normal((44, 30, 5)) + rng.standard_normal((44, 30, 1))
    shocks += rng.standard_normal((length, 1, 5))
    shocks[1:] += 0.4 * shocks[:-1]
    growth = rng.normal(0.02, 0.01, 5) + rng.normal(0, 0.007, (30, 1)) + 0.015 * shocks
    x = np.exp(rng.normal(0, 1, (30, 1)) + rng.normal(4, 1, 5) + growth.cumsum(0))
    is_early = np.arange(length)[:, None, None] < rng.uniform(-20, 15, (30, 5))
    x[is_early | (rng.random(x.shape) < 0.05)] = np.nan
    return Forecasting(x, (), length - 12, 2)


def _hourly_loads(rng: Generator) -> Forecasting:
    """Seven series over four months, whose levels and daily shapes drift, four days ahead."""
    length = 3000
    hours = np.arange(length)[:, None]
    strength = 1 + 0.01 * _walks(rng, length, 7)
    shape = sum(np.sin(np.pi * k * hours / 12 + rng.uniform(0, 3, 7)) / k for k in (1, 2, 3))
    weekend = (hours % 168 >= 120) * rng.uniform(0, 1, 7)
    drift = 0.06 * (_walks(rng, length, 7) + _walks(rng, length, 1))
    weather = rng.standard_normal((length, 7))
    for hour in range(1, length):
        weather[hour] += 0.85 * weather[hour - 1]
    x = (10 + strength * shape - weekend + drift + 0.3 * weather) * np.exp(rng.normal(0, 0.5, 7))
    return Forecasting(x, (24, 168), length - 960, 96)


def _monthly_sales(rng: Generator) -> Forecasting:
    """Six regions by eight goods over twenty years, with seasons that grow with the trend."""
    length = 240
    rates = rng.normal(4e-3, 2e-3, (6, 8)) + 1e-4 * _walks(rng, length, 1, 8)
    shocks = 0.01 * (_walks(rng, length, 6, 8) + _walks(rng, length, 1, 8))
    shapes = rng.normal(0, 0.1, (12, 1, 8)) + rng.normal(0, 0.03, (12, 6, 8))
    season = (shapes + 0.008 * _walks(rng, 20, 12, 1, 8)).reshape(length, 6, 8)
    noise = 0.025 * rng.standard_normal((length, 6, 8))
    level = rng.normal(4, 0.7, (6, 1)) + rng.normal(0, 0.7, 8) + rates.cumsum(0)
    return Forecasting(np.exp(level + shocks + season + noise), (12,), length - 48, 12)


FORECAST_PANELS = {
    "yearly accounts": _yearly_accounts,
    "hourly loads": _hourly_loads,
    "monthly sales": _monthly_sales,
}
