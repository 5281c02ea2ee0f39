"""Made-up daily sales in the shape of the M5 competition's, and LightGBM as a rival on them."""

from __future__ import annotations

import numpy as np

DAYS, STORES, HORIZON = 1941, 10, 28
LEVELS_OF_SALES = {"brisk": 1.0, "sparse": -1.0}  # The median item's log rate.
_PERSISTENCE, _HIDDEN_SHARE = 0.98, 0.1


def sales(items: int, kind: str = "brisk", seed: int = 1) -> np.ndarray:
    """Poisson counts in float32, whose log rates have a week and 2 x 3 slow factors."""
    random, days = np.random.default_rng(seed), np.arange(DAYS + HORIZON)
    week = 0.25 * np.sin(2 * np.pi * days / 7) + 0.1 * np.cos(4 * np.pi * days / 7)
    by_store, by_item = random.normal(0, 0.7, (STORES, 2)), random.normal(0, 0.7, (3, items))
    level = random.normal(LEVELS_OF_SALES[kind], 0.3, (STORES, 1)) + random.normal(size=items)
    swing, factors = random.uniform(0.5, 1.5, items), np.zeros((2, 3))
    x = np.empty((len(days), STORES, items), np.float32)
    for day in days:
        factors = _PERSISTENCE * factors + random.normal(0, 0.03, factors.shape)
        x[day] = random.poisson(np.exp(level + week[day] * swing + by_store @ factors @ by_item))
    return x


def with_gaps(x: np.ndarray) -> np.ndarray:
    is_hidden = np.random.default_rng(0).random(x.shape, np.float32) < _HIDDEN_SHARE
    return np.where(is_hidden, np.float32("nan"), x)


def lightgbm_forecast(past: np.ndarray, threads: int) -> np.ndarray:
    """One model for all series, by mlforecast, with LightGBM's default size and a Poisson loss."""
    import lightgbm
    import pandas as pd
    from mlforecast import MLForecast
    from mlforecast.lag_transforms import RollingMean

    count, days = past[0].size, pd.date_range("2011-01-29", periods=len(past))
    columns = {"unique_id": np.arange(count).repeat(len(past)), "ds": np.tile(days, count)}
    model = MLForecast(
        {"mean": lightgbm.LGBMRegressor(objective="poisson", n_jobs=threads, verbosity=-1)},
        freq="D",
        lags=[1, 7, 14, 28],
        lag_transforms={1: [RollingMean(width) for width in (7, 28, 91)]},
        date_features=["dayofweek"],
        num_threads=threads,
    )
    model.fit(pd.DataFrame({**columns, "y": past.reshape(-1, count).T.ravel()}))
    ahead = model.predict(HORIZON)["mean"].to_numpy()
    return ahead.reshape(count, HORIZON).T.reshape(HORIZON, *past.shape[1:])
