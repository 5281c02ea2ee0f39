"""Panels of kinds that the real tasks lack: two simulated, and three cut from real data."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.tasks.panels import PROTOCOLS, PanelTask, Protocol


def _drifting(rng: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """An AR(1) of variance 1 along the first axis."""
    path = rng.normal(size=shape)
    for time in range(1, len(path)):
        path[time] = memory * path[time - 1] + np.sqrt(1 - memory**2) * path[time]
    return path


def closed_shops(rng: np.random.Generator) -> PanelTask:
    """Daily sales of 30 shops, which close on Sundays, on holidays and for repairs."""
    days, count = np.arange("2013-01-01", "2015-08-01", dtype="M8[D]"), 30
    weekday, day = (days.astype(int) + 3) % 7, (days - days.astype("M8[Y]")).astype(int)
    holiday = np.isin(day, [0, 120, 275, 358, 359]) | (rng.random(len(days)) < 0.012)
    is_open = ~holiday[:, None] & ((weekday < 6)[:, None] | (rng.random(count) < 0.1))
    for shop in range(0, count, 6):
        first = rng.integers(len(days))
        is_open[first : first + rng.integers(7, 90), shop] = False
    promotion = (weekday < 5) & (rng.random(len(days) // 7 + 2) < 0.5)[
        (np.arange(len(days)) + 1) // 7
    ]
    school = _drifting(rng, (len(days), 5), 0.95)[:, np.arange(count) % 5] > 0.9
    logs = rng.normal(8.5, 0.3, count) + rng.normal(0, 0.1, (7, count))[weekday]
    logs += np.outer(promotion * (1.3 - 0.15 * weekday), rng.normal(0.3, 0.08, count))
    logs += (0.35 * np.exp(-(((day - 352) / 9) ** 2)) + 0.15 * np.roll(holiday, -1))[:, None]
    logs += 0.02 * school + 0.05 * _drifting(rng, logs.shape, 0.99)
    logs += 0.04 * _drifting(rng, (len(days), 1), 0.5) + 0.07 * rng.normal(size=logs.shape)
    known = {"open": is_open, "promotion": promotion[:, None], "school": school}
    known["holiday"] = holiday[:, None]
    covariates = {name: values.astype(float) for name, values in known.items()}
    return PanelTask(Protocol("", 48, 3, 75, 7), np.exp(logs).round() * is_open, covariates, days)


def two_years_of_weeks(rng: np.random.Generator) -> PanelTask:
    """Sales of 6 stores by 8 departments, with ten covariates that mostly do nothing."""
    weeks = np.datetime64("2010-02-05") + 7 * np.arange(143)
    length, phase, dims = len(weeks), np.arange(143) % 52, (6, 8)
    peaks = np.where(rng.random((52, 1, 8)) < 0.04, rng.uniform(0.3, 1.2, (52, 1, 8)), 0)
    peaks[[42, 45, 46]] += rng.uniform(0, 0.7, (3, 1, 8))
    wave = np.sin(2 * np.pi * (phase[:, None, None] / 52.18 + rng.random(8))) * rng.uniform(
        0, 0.3, 8
    )
    by_store = length, 6, 1
    covariates = {
        "holiday": np.isin(phase, [1, 31, 42, 47])[:, None, None].astype(float),
        "heat": 60
        + 20 * np.sin(2 * np.pi * (phase[:, None, None] - 10) / 52.18)
        + rng.normal(0, 5, by_store),
        "fuel": 3 + 0.4 * _drifting(rng, (length, 1, 1), 0.98) + rng.normal(0, 0.02, by_store),
        "prices": 200 + np.cumsum(rng.normal(0.1, 0.1, by_store), 0),
        "jobless": 8 - np.cumsum(rng.normal(0.1, 0.15, (11, 6, 1)), 0).repeat(13, 0),
    }
    for index in range(5):
        sizes = np.exp(7 + rng.normal(size=(length, 1, 1)) + rng.normal(0, 0.5, by_store))
        covariates[f"markdown {index}"] = sizes * (np.arange(length) >= 92)[:, None, None]
    logs = rng.normal(9, 0.5, (6, 1)) + rng.normal(0, 0.8, 8) + peaks[phase] + wave
    logs += 0.004 * np.log1p(covariates["markdown 0"]) + 0.07 * _drifting(rng, logs.shape, 0.95)
    logs += 0.04 * rng.normal(size=(length, 1, 8)) + 0.07 * rng.normal(size=(length, *dims))
    return PanelTask(Protocol("", 39, 1, 39, 1), np.exp(logs), covariates, weeks)


def one_long_series(folder: Path) -> PanelTask:
    """The load of one zone, with its temperature."""
    task = PanelTask.read(folder, PROTOCOLS["gefcom"])
    covariates = {name: values[:, :1] for name, values in task.covariates.items()}
    return PanelTask(Protocol("", 168, 6, 1000, 24), task.x[:, :1], covariates, task.times)


def start_of_an_epidemic(folder: Path) -> PanelTask:
    task = PanelTask.read(folder, PROTOCOLS["covid"])
    times = None if task.times is None else task.times[:130]
    return PanelTask(Protocol("", 14, 5, 15, 7), task.x[:130], {}, times)


def running_totals(folder: Path) -> PanelTask:
    """Of an epidemic's first seven months, scored so that large series count for more."""
    task = PanelTask.read(folder, PROTOCOLS["covid"])
    times = None if task.times is None else task.times[:212]
    return PanelTask(Protocol("", 30, 4, 30, 1, "gift"), np.nancumsum(task.x[:212], 0), {}, times)


def hard_panels(folder: Path, seed: int) -> dict[str, Callable[[], PanelTask]]:
    return {
        "closed shops": lambda: closed_shops(np.random.default_rng(seed)),
        "two years of weeks": lambda: two_years_of_weeks(np.random.default_rng(seed)),
        "one long series": lambda: one_long_series(folder),
        "start of an epidemic": lambda: start_of_an_epidemic(folder),
        "its running totals": lambda: running_totals(folder),
    }
