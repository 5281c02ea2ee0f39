"""What a task is, and how it is scored."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from benchmarks.tasks.simple import simple_fills, simple_forecasts


def _rmse(estimate: np.ndarray, truth: np.ndarray, record: float | None) -> float:
    """The records leave out cells that are zero, so where there is one we do the same."""
    errors = np.asarray(estimate).reshape(truth.shape) - truth
    return float(np.sqrt(np.nanmean(np.square(errors if record is None else errors[truth != 0]))))


class Filling(NamedTuple):
    x: np.ndarray
    seasons: tuple[int, ...]
    hidden: np.ndarray
    record: float | None = None

    def holed(self) -> np.ndarray:
        return np.where(self.hidden, np.nan, self.x)

    def error(self, filled: np.ndarray) -> float:
        return _rmse(filled, np.where(self.hidden, self.x, np.nan), self.record)

    def simple_error(self) -> float:
        """That of the best simple method, picked with hindsight."""
        return min(
            map(self.error, simple_fills(self.holed().reshape(len(self.x), -1), self.seasons))
        )

    def coverage(self, draws: np.ndarray) -> float:
        """The share of hidden cells that lie within the central 90% of their draws."""
        scored = self.hidden & ~np.isnan(self.x)
        low, high = np.quantile(np.asarray(draws)[:, scored], [0.05, 0.95], axis=0)
        truth = self.x[scored].astype(low.dtype)
        return float(np.mean((low <= truth) & (truth <= high)))


class Forecasting(NamedTuple):
    """All from `start` on is forecast, `horizon` steps at a time, by a model fitted before it."""

    x: np.ndarray
    seasons: tuple[int, ...]
    start: int
    horizon: int
    record: float | None = None

    def origins(self) -> range:
        return range(self.start, len(self.x), self.horizon)

    def error(self, forecasts: np.ndarray) -> float:
        truth = self.x[self.start :]
        return _rmse(forecasts[: len(truth)], truth, self.record)

    def simple_error(self) -> float:
        flat = self.x.reshape(len(self.x), -1)
        return min(map(self.error, simple_forecasts(flat, self.seasons, self.start, self.horizon)))
