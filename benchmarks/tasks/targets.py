"""Tasks in which a ridge regression forecasts one series, with and without a panel's features."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

_MAIN_SERIES = "INDPRO", "PAYEMS", "UNRATE", "W875RX1"
_MAIN_VARIABLES, _OTHER_VARIABLES = (0, 3), (1, 2, 4, 5)
_BURN_IN = 12

# From the past panel, the past target, the horizon and the whole panel, to (T, count) features.
Featurizer = Callable[[np.ndarray, np.ndarray, int, np.ndarray], np.ndarray]


class TargetTask(NamedTuple):
    panel: np.ndarray
    target: np.ndarray
    horizon: int
    fits: range  # Everything is fitted anew at each of these times, and serves until the next.

    def ratio(self, featurizer: Featurizer) -> float:
        """The RMSE of the target's coming mean with the features, over that without."""
        y, horizon = pd.Series(self.target), self.horizon
        goal, squares = y.rolling(horizon).mean().shift(-horizon).to_numpy(), np.zeros(2)
        lags = [y.shift(lag, fill_value=0) for lag in range(3)]
        own_past = np.column_stack([*lags, y.ewm(span=12).mean()])
        for cut in self.fits:
            features = featurizer(self.panel[:cut], self.target[:cut], horizon, self.panel)
            for place, design in enumerate([(np.c_[own_past, features], 10), (own_past, 1)]):
                misses = _ridge(*design, goal[_BURN_IN : cut - horizon]) - goal
                squares[place] += np.nansum(misses[cut : cut + self.fits.step] ** 2)
        return float(np.sqrt(squares[0] / squares[1]))


def _ridge(inputs: np.ndarray, penalty: float, goal: np.ndarray) -> np.ndarray:
    rows = slice(_BURN_IN, _BURN_IN + len(goal))
    z = (inputs - inputs[rows].mean(0)) / (inputs[rows].std(0) + 1e-9)
    stacked = np.r_[z[rows], np.sqrt(penalty) * np.eye(z.shape[1])]
    slopes = np.linalg.lstsq(stacked, np.r_[goal - goal.mean(), np.zeros(z.shape[1])])[0]
    fitted: np.ndarray = goal.mean() + z @ slopes
    return fitted


def target_tasks(folder: Path) -> dict[str, dict[str, TargetTask]]:
    """In three groups. The constants were tuned on the first two."""
    with np.load(folder / "fred_md.npz") as fred, np.load(folder / "gvar_macro.npz") as gvar:
        monthly, names = fred["x"].astype(float), fred["labels_0"].tolist()
        quarterly = np.diff(gvar["x"].astype(float), axis=0)

    def american(chosen: list[str]) -> dict[str, TargetTask]:
        targets = {name: np.nan_to_num(monthly[:, names.index(name)]) for name in chosen}
        return {
            f"{name}, {h}": TargetTask(monthly, y, h, range(180, len(y) - h, 24))
            for name, y in targets.items()
            for h in (1, 6)
        }

    def worldwide(variables: tuple[int, ...]) -> dict[str, TargetTask]:
        targets = {place: np.nanmean(quarterly[..., place], 1) for place in variables}
        return {
            f"world variable {place}, {h}": TargetTask(quarterly, y, h, range(80, len(y) - h, 8))
            for place, y in targets.items()
            for h in (1, 2)
        }

    further, untouched = ([n for n in names[first::6] if n not in _MAIN_SERIES] for first in (2, 4))
    return {
        "main": american(list(_MAIN_SERIES)) | worldwide(_MAIN_VARIABLES),
        "further": american(further) | worldwide(_OTHER_VARIABLES),
        "untouched": american(untouched),
    }
