"""statsforecast as a peer: one model for each series, fitted once and then run forward."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.tasks.scoring import Forecasting
from benchmarks.tasks.simple import lines

_LONGEST_ETS_SEASON = 24
_LEAST_WINDOW, _WINDOW_CYCLES = 1000, 8


def peer_names(seasons: tuple[int, ...]) -> list[str]:
    """AutoETS takes one short season or none, and MSTL needs one."""
    has_ets = len(seasons) <= 1 and max(seasons, default=1) <= _LONGEST_ETS_SEASON
    return ["AutoETS"] * has_ets + ["MSTL"] * bool(seasons)


def _model(name: str, seasons: tuple[int, ...]) -> Any:
    from statsforecast import models

    if name == "MSTL":
        return models.MSTL(list(seasons))
    return models.AutoETS(seasons[0] if seasons else 1)


def _recent(series: np.ndarray, seasons: tuple[int, ...]) -> np.ndarray:
    """The peer takes no gaps. It reads all its input at every origin, so it gets a window."""
    window = series[-max(_LEAST_WINDOW, _WINDOW_CYCLES * max(seasons, default=1)) :]
    return lines(window[np.argmax(~np.isnan(window)) :, None])[:, 0]


def _blocks(name: str, task: Forecasting) -> Iterator[np.ndarray]:
    for series in task.x.reshape(len(task.x), -1).T:
        model = _model(name, task.seasons).fit(_recent(series[: task.start], task.seasons))
        for origin in task.origins():
            yield model.forward(_recent(series[:origin], task.seasons), task.horizon)["mean"]


def peer_forecasts(name: str, task: Forecasting, limit: float) -> tuple[np.ndarray | None, float]:
    """The forecasts and their seconds. There are none if it passes `limit`, or clearly will."""
    _model(name, (4,)).fit(np.arange(40.0) % 4 + np.arange(40) % 3)  # Loads its libraries.
    count, blocks, began = task.x[0].size, [], time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        for block in _blocks(name, task):
            blocks.append(block)
            seconds = time.perf_counter() - began
            expected = seconds * count * len(task.origins()) / len(blocks)
            if seconds > limit or (seconds > limit / 40 and expected > 2 * limit):
                return None, seconds
    return np.reshape(blocks, (count, -1)).T, seconds
