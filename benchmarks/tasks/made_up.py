"""Simulated panels of the kinds that the public tasks lack, and gaps of every shape."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from benchmarks.tasks.scoring import Filling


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
