"""Fills and forecasts of public data, beside the simple methods and the published records."""

from __future__ import annotations

import argparse
import functools
import runpy
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import table
from benchmarks.tasks.public import filling_tasks, forecasting_tasks, read_series
from benchmarks.tasks.scoring import Filling, Forecasting

Fill = Callable[[np.ndarray, tuple[int, ...]], np.ndarray]
_HEADER = ["task", "ours", "simple", "record", "ours / best"]


def _best(task: Filling | Forecasting) -> tuple[float, list[str]]:
    simple = task.simple_error()
    return min(simple, task.record or simple), [f"{simple:#.4g}", f"{task.record or ''}"]


def _with_means(rows: list[list[object]]) -> list[list[str]]:
    """Ratios are the floats. Each column of them gets its geometric mean."""
    means = [
        statistics.geometric_mean(column) if isinstance(column[0], float) else ""
        for column in zip(*rows, strict=True)
    ]
    rows = [*rows, ["geometric mean", *means[1:]]]
    return [[f"{cell:.3f}" if isinstance(cell, float) else cell for cell in row] for row in rows]


def _timed(fill: Fill, task: Filling) -> tuple[float, float]:
    holed, start = task.holed(), time.perf_counter()
    filled = fill(holed, task.seasons)
    seconds = time.perf_counter() - start
    return task.error(filled), seconds


def filling(tasks: dict[str, Filling], peer: Fill | None) -> str:
    def ours(x: np.ndarray, seasons: tuple[int, ...] | str) -> np.ndarray:
        generator = torch.Generator().manual_seed(torch.initial_seed())
        return tfm.impute(x, seasons=seasons, generator=generator).numpy()

    rows, times = [], np.zeros(2)
    for name, task in tasks.items():
        best, others = _best(task)
        error, seconds = _timed(ours, task)
        found = task.error(ours(task.holed(), "auto"))
        rows.append([name, f"{error:#.4g}", *others, error / best, found / best])
        if peer:
            peer_error, peer_seconds = _timed(peer, task)
            rows[-1] += [peer_error / best, seconds / peer_seconds]
            times += seconds, peer_seconds
    header = [*_HEADER, 'with `"auto"`', *(["peer / best", "our time / peer's"] if peer else [])]
    total = f"\n\nOur total time over the peer's: {times[0] / times[1]:.2f}" if peer else ""
    return table("Filling, RMSE", header, _with_means(rows)) + total


def coverage(tasks: dict[str, Filling]) -> str:
    rows = []
    for name, task in tasks.items():
        if name.endswith("cells"):
            draws = tfm.sample_gaps(task.holed().astype(np.float32), 100, seasons=task.seasons)
            rows.append([name, *(f"{task.coverage(draws[:n]):.1%}" for n in (20, 100))])
    return table("Cells within the central 90% of draws", ["task", "20 draws", "100 draws"], rows)


def forecasting(tasks: dict[str, Forecasting]) -> str:
    rows = []
    for name, task in tasks.items():
        best, others = _best(task)
        model = tfm.fit(task.x[: task.start], allow_missing=True)
        ahead = functools.partial(tfm.forecast, horizon=task.horizon, allow_missing=True)
        error = task.error(torch.cat([ahead(task.x[:t], model) for t in task.origins()]).numpy())
        rows.append([name, f"{error:#.4g}", *others, error / best])
    return table("Forecasting, RMSE", _HEADER, _with_means(rows))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_data", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the files that docs/real-data.md lists")
    parser.add_argument("--only", choices=["filling", "coverage", "forecasting"])
    parser.add_argument("--peer", help="a Python file whose fill(x, seasons) is run beside ours")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    try:
        series = read_series(arguments.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    peer = runpy.run_path(arguments.peer)["fill"] if arguments.peer else None
    warnings.filterwarnings("ignore", ".*(never observed|cells observed)")
    parts = {
        "filling": lambda: filling(filling_tasks(series), peer),
        "coverage": lambda: coverage(filling_tasks(series)),
        "forecasting": lambda: forecasting(forecasting_tasks(series)),
    }
    for name in [arguments.only] if arguments.only else parts:
        torch.manual_seed(arguments.seed)
        print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
