"""torchtfm beside other models: its features, Chronos-2 as a member, and batches of windows."""

from __future__ import annotations

import argparse
import functools
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import torchtfm as tfm
from benchmarks.measure import label, seasonal_sample, speedup, table
from benchmarks.panels import ours, run
from benchmarks.tasks.chronos import chronos_member, on_windows
from benchmarks.tasks.panels import PROTOCOLS, PanelTask
from benchmarks.tasks.targets import target_tasks

_WINDOWS, _HORIZON = 64, 24
_BATCHES = [
    ("clean", (168, 6, 5)),
    ("clean", (96, 8, 6)),
    ("clean", (168, 12, 10)),
    ("clean", (168, 30, 20)),
    ("a tenth missing", (168, 6, 5)),
    ("dated", (168, 6, 5)),
    ("with the correction", (168, 6, 5)),
    ("a wild value in each", (168, 6, 5)),
]


def _targeted(past: np.ndarray, y: np.ndarray | None, horizon: int, panel: np.ndarray) -> Any:
    return tfm.transform(panel, tfm.fit_features(past, y, horizon)).numpy()


def _plain(past: np.ndarray, y: np.ndarray, horizon: int, panel: np.ndarray) -> Any:
    return _targeted(past, None, horizon, panel)


def feature_rows(folder: Path) -> Iterator[list[str]]:
    for group, tasks in target_tasks(folder).items():
        row = [group, str(len(tasks))]
        for featurizer in _targeted, _plain:
            ratios = [task.ratio(featurizer) for task in tasks.values()]
            row += [f"{statistics.geometric_mean(ratios):.3f}", f"{max(ratios):.3f}"]
            row.append(str(sum(ratio > 1.03 for ratio in ratios)))
        yield row


def member_rows(folder: Path, model: str) -> Iterator[list[str]]:
    member, found = chronos_member(model), []
    forecasters = functools.partial(ours, members={"chronos": member}), ours, on_windows(member)
    for name, protocol in PROTOCOLS.items():
        if protocol.scoring == "panel":
            task = PanelTask.read(folder, protocol)
            pooled, own, theirs = (run(task, forecaster).loss for forecaster in forecasters)
            found.append((pooled / theirs, pooled / own))
            yield [name, *(f"{ratio:.3f}" for ratio in found[-1])]
    yield ["all", *(f"{statistics.geometric_mean(one):.3f}" for one in zip(*found, strict=True))]


def _fitted(kind: str, dims: list[int]) -> tuple[torch.Tensor, tfm.Dynamics]:
    x = data = seasonal_sample(600, *dims)
    if kind == "a tenth missing":
        x[torch.rand(x.shape) < 0.1] = torch.nan
    if kind == "dated":
        hours = tuple(pd.date_range("2024-01-01", periods=len(x), freq="h"))
        labels = tuple(tuple(range(size)) for size in dims)
        data = tfm.Panel(values=x, times=hours, labels=labels, modes=("a", "b"))
    model = tfm.fit_dynamics(data, 24, nonlinear=kind == "with the correction")
    if kind == "a wild value in each":
        x[50::100, 0, 0] = 9999
    return x, model


def _loop(windows: torch.Tensor, starts: torch.Tensor, model: tfm.Dynamics) -> torch.Tensor:
    pairs = zip(windows, starts.tolist(), strict=True)
    return torch.stack([tfm.forecast(one, model, _HORIZON, offset=start) for one, start in pairs])


def window_rows() -> Iterator[list[str]]:
    for kind, (length, *dims) in _BATCHES:
        x, model = _fitted(kind, dims)
        starts = torch.randint(len(x) - length, (_WINDOWS,))
        windows = x[starts[:, None] + torch.arange(length)]
        batch = functools.partial(tfm.forecast, windows, model, _HORIZON, offset=starts)
        loop = functools.partial(_loop, windows, starts, model)
        difference = (batch() - loop()).abs().max() / loop().std()
        yield [kind, label([length, *dims]), f"{speedup(batch, loop):.1f}", f"{difference:.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pipelines", description=__doc__)
    parser.add_argument("folder", type=Path, help="of the real data, with the panels in panels/")
    parser.add_argument("--only", choices=["features", "members", "windows"])
    parser.add_argument("--model", default="amazon/chronos-2", help="its name or folder")
    options = parser.parse_args()
    parts = {
        "features": (
            "RMSE with features, over that without",
            ["targets", "tasks", "targeted", "worst", "above 1.03", "plain", "worst", "above 1.03"],
            lambda: feature_rows(options.folder),
        ),
        "members": (
            "The loss with Chronos-2 as a member",
            ["task", "/ Chronos-2 alone", "/ torchtfm alone"],
            lambda: member_rows(options.folder / "panels", options.model),
        ),
        "windows": (
            f"A batch of {_WINDOWS} windows beside a loop",
            ["data", "window", "speed-up", "largest difference / deviation"],
            window_rows,
        ),
    }
    warnings.simplefilter("ignore", tfm.TorchtfmWarning)
    for title, columns, rows in [parts[options.only]] if options.only else parts.values():
        torch.manual_seed(0)
        print(table(title, columns, rows()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
