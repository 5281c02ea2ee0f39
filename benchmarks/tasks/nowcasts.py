"""Nowcasts of a quarterly series from monthly ones, as the data would have arrived."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

import torchtfm as tfm
from benchmarks.tasks.economy import GROWTH, SLOW

Array: TypeAlias = NDArray[np.float64]
# From a vintage to a function, which gives a later vintage's last quarter.
Fit: TypeAlias = Callable[[Array], Callable[[Array], float]]

_QUARTERS_PER_FIT = 12


class Task(NamedTuple):
    x: Array  # (months, series), with the quarterly one last.
    first: int  # The third month of the first quarter that is scored.
    count: int

    def vintages(self) -> Iterator[Array]:
        """Each has the publication lags of the data's end, and lacks its own quarter."""
        lags = np.append(np.isfinite(self.x[::-1]).argmax(0)[:-1], 1)
        for end in range(self.first + 1, self.first + 1 + 3 * self.count, 3):
            yield np.where(np.arange(end)[:, None] >= end - lags, np.nan, self.x[:end])

    def fitted(self) -> list[Array]:
        return list(self.vintages())[::_QUARTERS_PER_FIT]


def euro_area(folder: Path) -> Task:
    """GDP growth from 2001Q1 to 2009Q2, by 39 monthly series of Banbura and Modugno's."""
    return Task(np.load(folder / "euro_nowcast.npz")["x"], 134, 34)


def fred_md(folder: Path, name: str) -> Task:
    """One series of FRED-MD, made quarterly, from 2008 to 2019 by the other 122 since 1985."""
    data = np.load(folder / "fred_md.npz")
    column, x = list(data["labels_0"]).index(name), data["x"]
    growth = np.convolve(x[:, column], GROWTH)[: len(x)]
    growth[np.arange(len(x)) % 3 != 2] = np.nan
    return Task(np.column_stack([np.delete(x, column, 1), growth])[300:], 278, 48)


def errors_of(fit: Fit, task: Task) -> Array:
    errors = []
    for quarter, vintage in enumerate(task.vintages()):
        if quarter % _QUARTERS_PER_FIT == 0:
            nowcast = fit(vintage)
        errors.append(float(nowcast(vintage)) - task.x[len(vintage) - 1, -1])
    return np.array(errors)


def nowcaster(rank: int, **options: Any) -> Fit:
    def fit(x: Array) -> Callable[[Array], float]:
        model = tfm.state_space(x, rank, aggregated=SLOW, **options)
        return lambda vintage: float(tfm.impute(vintage, model)[-1, -1])

    return fit


def fitted_by_statsmodels(x: Array, rank: int, **options: Any) -> Any:
    """DynamicFactorMQ, with two lags and white monthly noise."""
    from statsmodels.tsa.api import DynamicFactorMQ

    form = {"factor_multiplicities": rank, "factor_orders": 2, "idiosyncratic_ar1": False}
    model = DynamicFactorMQ(_dated(x), k_endog_monthly=x.shape[1] - 1, **form)
    with warnings.catch_warnings(action="ignore"):  # Of reaching the last sweep.
        return model.fit(disp=False, **options)


def statsmodels(rank: int, **options: Any) -> Fit:
    def fit(x: Array) -> Callable[[Array], float]:
        found = fitted_by_statsmodels(x, rank, **options)

        def nowcast(vintage: Array) -> float:
            applied = found.apply(_dated(vintage), k_endog_monthly=x.shape[1] - 1)
            return float(applied.predict(information_set="smoothed").iloc[-1, -1])

        return nowcast

    return fit


def autoregression(x: Array) -> Callable[[Array], float]:
    quarters = x[np.isfinite(x[:, -1]), -1]
    slope, constant = np.polyfit(quarters[:-1], quarters[1:], 1)
    return lambda vintage: constant + slope * vintage[-4, -1]


def mean(x: Array) -> Callable[[Array], float]:
    return lambda vintage: float(np.nanmean(x[:, -1]))


def _dated(x: Array) -> Any:
    import pandas as pd

    return pd.DataFrame(x.copy(), pd.period_range("1990-01", periods=len(x), freq="M"))
