"""torchtfm on a forecasting task."""

from __future__ import annotations

import time

import numpy as np

import torchtfm as tfm
from benchmarks.tasks.scoring import Forecasting


def our_forecasts(task: Forecasting, *, finds_seasons: bool = False) -> tuple[np.ndarray, float]:
    """The forecasts, and the seconds for them and their fit."""
    began = time.perf_counter()
    model = tfm.fit_dynamics(task.x[: task.start], "auto" if finds_seasons else task.seasons)
    blocks = [tfm.forecast(task.x[:origin], model, task.horizon) for origin in task.origins()]
    return np.concatenate(blocks), time.perf_counter() - began


def autoregressive_forecasts(task: Forecasting, method: str) -> np.ndarray:
    """One lag, on the standardised departures from the seasons."""
    options = {"seasons": task.seasons, "standardize": True, "allow_missing": True}
    model = tfm.tensor_ar(task.x[: task.start], method=method, **options)
    return np.concatenate([tfm.forecast(task.x[:t], model, task.horizon) for t in task.origins()])


def our_coverage(task: Forecasting) -> tuple[float, np.ndarray]:
    """Of 90% intervals: overall, and at each step."""
    n_scored = len(task.x) - task.start
    scores = tfm.backtest(
        task.x, horizon=task.horizon, n_scored=n_scored, level=0.9, seasons=task.seasons
    )
    return scores.coverage, scores.coverage_by_step.numpy()
