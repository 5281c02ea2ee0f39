"""Twenty tasks on public data. docs/benchmarks/data.md says where to get the files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.tasks.scoring import Filling, Forecasting

FILES = {
    "nyc_taxi": ("x", (61, 30, 30, 24)),
    "hangzhou_metro": ("x", (25, 80, 108)),
    "beijing_air": ("x", (1461, 12, 6, 24)),
    "gvar_macro": ("x", (163, 28, 6)),
    "fama_french_paper": ("value", (576, 10, 10)),
}
_SEASONS = {"taxi": (24, 168), "metro": (108, 756), "air": (24,), "macro": (), "returns": ()}


def _read(folder: Path, name: str) -> np.ndarray:
    path, (key, shape) = folder / f"{name}.npz", FILES[name]
    if not path.is_file():
        raise FileNotFoundError(f"{path} is absent; docs/benchmarks/data.md says where to get it")
    with np.load(path) as file:
        if key not in file or file[key].shape != shape:
            raise ValueError(f"{path} must hold an array {key!r} of shape {shape}")
        return file[key].astype(float)


def _in_time_order(days: np.ndarray) -> np.ndarray:
    """From (days, ..., times of day)."""
    return np.moveaxis(days, -1, 1).reshape(-1, *days.shape[1:-1])


def read_series(folder: Path) -> dict[str, np.ndarray]:
    air = np.log(_in_time_order(_read(folder, "beijing_air")[:365]))
    growth = np.diff(_read(folder, "gvar_macro"), axis=0)
    return {
        "taxi": _in_time_order(_read(folder, "nyc_taxi")),
        "metro": _in_time_order(_read(folder, "hangzhou_metro")),
        "air": (air - np.nanmean(air, (0, 1))) / np.nanstd(air, (0, 1)),
        "macro": growth / np.nanstd(growth, (0, 1)),
        "returns": _read(folder, "fama_french_paper"),
    }


def filling_tasks(series: dict[str, np.ndarray]) -> dict[str, Filling]:
    # The records' masks come from this legacy stream, laid out as their authors store the data.
    stream = np.random.RandomState(1000).random_sample(30 * 30 * 1464)
    metro = stream[: 80 * 108 * 25].reshape(80, 108, 25).T.reshape(-1, 80)
    taxi = np.moveaxis(stream.reshape(30, 30, 1464), -1, 0)
    ours = np.random.default_rng(7)
    station_days = np.repeat(ours.random((365, 12, 1)), 24, 0)
    rows = [
        ("metro", 30, "cells", metro, 24.95),
        ("metro", 70, "cells", metro, 28.25),
        ("metro", 30, "days", np.repeat(stream[:2000].reshape(80, 25).T, 108, 0), 47.38),
        ("metro", 30, "blackouts", np.repeat(stream[:450, None], 6, 0), 28.64),
        ("taxi", 40, "cells", taxi, 4.590),
        ("taxi", 40, "days", np.repeat(taxi[:61], 24, 0), 4.772),
        ("air", 20, "cells", ours.random(series["air"].shape), None),
        ("air", 20, "station days", station_days, None),
        ("macro", 20, "cells", ours.random(series["macro"].shape), None),
        ("returns", 20, "cells", ours.random(series["returns"].shape), None),
    ]
    tasks = {}
    for name, percent, what, keys, record in rows:
        hidden = np.broadcast_to(keys < percent / 100, series[name].shape)
        tasks[f"{name}, {percent}% of {what}"] = Filling(
            series[name], _SEASONS[name], hidden, record
        )
    return tasks


def forecasting_tasks(series: dict[str, np.ndarray]) -> dict[str, Forecasting]:
    rows = [
        ("taxi", 336, 1, None),
        ("taxi", 336, 24, None),
        ("taxi", 168, 2, 4.904),
        ("taxi", 168, 6, 5.010),
        ("metro", 756, 2, 30.58),
        ("metro", 756, 6, 33.91),
        ("air", 336, 1, None),
        ("air", 1440, 6, None),
        ("macro", 40, 1, None),
        ("returns", 120, 1, None),
    ]
    return {
        f"{name}, last {n_scored}, {horizon} ahead": Forecasting(
            series[name], _SEASONS[name], len(series[name]) - n_scored, horizon, record
        )
        for name, n_scored, horizon, record in rows
    }
