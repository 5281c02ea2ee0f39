"""Small made-up panels, and simple rivals to judge a forecast by."""

import numpy as np
import pandas as pd

from helpers import rms

rng = np.random.default_rng


def sales(length=132, dims=(6, 5), seed=0, period=12):
    """Levels near 100, a season of 15, a common AR(1) factor, and noise of 3."""
    random, times = rng(seed), np.arange(length).reshape(-1, *[1] * len(dims))
    factor = np.zeros(length)
    for time in range(1, length):
        factor[time] = 0.7 * factor[time - 1] + random.normal()
    return (
        100 * random.uniform(0.7, 1.3, dims)
        + 15 * np.sin(2 * np.pi * times / period + random.uniform(0, 1, dims))
        + 2 * factor.reshape(times.shape) * random.uniform(0.5, 1.5, dims)
        + 3 * random.normal(size=(length, *dims))
    )


def frame(values, times):
    return pd.DataFrame(values, times, [f"s{i}" for i in range(values.shape[1])])


def panel(shape, times, count, noise):
    """One shape at several sizes."""
    random = rng(0)
    values = np.asarray(shape, float)[:, None] * random.uniform(0.5, 2, count)
    return pd.DataFrame(values + random.normal(0, noise, values.shape), times)


def rmse(found, wanted):
    return rms(np.asarray(found, float) - np.asarray(wanted, float))


def last_season(past, period, horizon):
    return np.asarray(past)[len(past) - period + np.arange(horizon) % period]
