"""Forecast one series by ridge regression: from its own past, and with a panel's features.

Give a CSV file with the time in its first column and a series in each other, and the target's name.
With none, an economy is simulated. It needs the extras `frames` and `sklearn`.
"""

import argparse

import numpy as np
import pandas as pd
import torch
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchtfm as tfm


def scores(panel: pd.DataFrame, target: pd.Series, horizon: int) -> dict[str, float]:
    """Everything is fitted on the first three fifths, and the rest is scored."""
    cut = len(panel) * 3 // 5
    goal = target.rolling(horizon).mean().shift(-horizon)
    lags = {f"lag {lag}": target.shift(lag) for lag in range(3)}
    own_past = pd.DataFrame(lags | {"mean": target.ewm(span=12).mean()})
    plain, aimed = tfm.fit_features(panel[:cut]), tfm.fit_features(panel[:cut], target, horizon)
    features = {
        "own past": [],
        "+ plain factors": [tfm.transform(panel, plain)],
        "+ targeted feature": [tfm.transform(panel, aimed)],
    }
    errors = {}
    for name, columns in features.items():
        table = pd.concat([own_past, *columns, goal.rename("goal")], axis=1)
        past, later = table[: cut - horizon].dropna(), table[cut:].dropna()
        ridge = make_pipeline(StandardScaler(), Ridge()).fit(past.iloc[:, :-1], past["goal"])
        misses = ridge.predict(later.iloc[:, :-1]) - later["goal"]
        errors[name] = float(np.sqrt(np.mean(misses**2)))
    return errors


def simulated() -> tuple[pd.DataFrame, pd.Series]:
    """120 series in unlike units, with gaps. A few of them share a factor that leads the target."""
    torch.manual_seed(0)
    rng, months = np.random.default_rng(0), pd.date_range("1985", periods=480, freq="MS")
    values = tfm.simulate(480, (120,), 4, noise="independent").x.numpy()
    orders = pd.Series(rng.normal(size=480), months).ewm(span=6).mean() * 3
    values[:, :4] += 3 * orders.to_numpy()[:, None]
    values[rng.random(values.shape) < 0.05] = np.nan
    panel = pd.DataFrame(values * rng.lognormal(0, 3, 120), months)
    return panel, orders.shift(1, fill_value=0) + rng.normal(0, 1, 480)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--target", help="the name of a column")
    parser.add_argument("--horizon", type=int, default=3)
    options = parser.parse_args()
    if options.path is None:
        panel, target = simulated()
    else:
        panel = pd.read_csv(options.path, index_col=0, parse_dates=True).sort_index()
        if options.target not in panel:
            parser.error(f"--target must be one of the columns, such as {panel.columns[0]}")
        target = panel[options.target]
    for name, error in scores(panel, target, options.horizon).items():
        print(f"{name:20} RMSE {error:.4g}")
