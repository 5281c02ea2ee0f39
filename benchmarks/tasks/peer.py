"""statsforecast as a peer: one model for each series, fitted once and then run forward."""

from __future__ import annotations

import time
import warnings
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
    """The peer takes no gaps, and reads all that it is given at every origin, so it gets a window."""
    window = series[-max(_LEAST_WINDOW, _WINDOW_CYCLES * max(seasons, default=1)) :]
    return lines(window[np.argmax(~np.isnan(window)) :, None])[:, 0]


def peer_forecasts(name: str, task: Forecasting, limit: float) -> tuple[np.ndarray | None, float]:
    """The forecasts and their seconds, or None once the pace shows that they would pass `limit`."""
    flat, columns = task.x.reshape(len(task.x), -1).T, []
    _model(name, (4,)).fit(np.arange(40.0) % 4 + np.arange(40) % 3)  # Loads its libraries.
    began = time.perf_counter()
    for series in flat:
        with warnings.catch_warnings(action="ignore"):
            model = _model(name, task.seasons).fit(_recent(series[: task.start], task.seasons))
            pasts = (_recent(series[:origin], task.seasons) for origin in task.origins())
            columns.append([model.forward(past, task.horizon)["mean"] for past in pasts])
        seconds = time.perf_counter() - began
        expected = seconds * len(flat) / len(columns)
        if seconds > limit or (seconds > limit / 20 and expected > 1.2 * limit):
            return None, expected
    return np.reshape(columns, (len(flat), -1)).T, seconds
