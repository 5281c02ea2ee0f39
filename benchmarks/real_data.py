"""Fills and forecasts of public data, beside the simple methods and the published records."""

from __future__ import annotations

import argparse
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
from benchmarks.tasks.ours import autoregressive_forecasts, our_coverage, our_forecasts
from benchmarks.tasks.peer import peer_forecasts, peer_names
from benchmarks.tasks.public import filling_tasks, forecasting_tasks, read_series
from benchmarks.tasks.scoring import Filling, Forecasting

Fill = Callable[[np.ndarray, tuple[int, ...]], np.ndarray]
_HEADER = ["task", "ours", "simple", "record", "ours / best"]
_PEER_SECONDS = 600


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
        error, found = (task.error(our_forecasts(task, finds_seasons=f)[0]) for f in (False, True))
        overall, by_step = our_coverage(task)
        shares = f"{overall:.1%}", f"{by_step.min():.1%} to {by_step.max():.1%}"
        rows.append([name, f"{error:#.4g}", *others, error / best, found / best, *shares])
    header = [*_HEADER, 'with `"auto"`', "in 90% interval", "by step"]
    return table("Forecasting, RMSE", header, _with_means(rows))


def autoregression(tasks: dict[str, Forecasting]) -> str:
    rows = []
    for name, task in tasks.items():
        best, others = _best(task)
        lse, mle = (task.error(autoregressive_forecasts(task, m)) for m in ("lse", "mle"))
        default = task.error(our_forecasts(task)[0])
        rows.append([name, f"{lse:#.4g}", f"{mle:#.4g}", *others, lse / best, mle / best])
        rows[-1].append(default / best)
    header = ["task", "`lse`", "`mle`", "simple", "record", "`lse` / best", "`mle` / best"]
    return table("Tensor autoregression, RMSE", [*header, "`forecast` / best"], _with_means(rows))


def beside_statsforecast(tasks: dict[str, Forecasting]) -> str:
    rows = []
    for name, task in tasks.items():
        ours, our_seconds = our_forecasts(task)
        for peer in peer_names(task.seasons):
            theirs, seconds = peer_forecasts(peer, task, _PEER_SECONDS)
            cells = ["", "", "stopped", ""]
            if theirs is not None:
                errors = (
                    f"{task.error(theirs):#.4g}",
                    f"{task.error(ours) / task.error(theirs):.3f}",
                )
                cells = [*errors, f"{seconds:.0f}", f"{seconds / our_seconds:.1f}"]
            rows.append([name, peer, *cells])
    header = ["task", "peer", "its RMSE", "ours / its", "its seconds", "its time / ours"]
    return table("Beside statsforecast", header, rows)


def held_out_variance(taxi: np.ndarray) -> str:
    earlier, later, rows = taxi[:-336], taxi[-336:], []
    for rule in ("bootstrap", "ratio", "ic", "contrast", "validation"):
        model = tfm.fit(earlier, rule, allow_missing=True)
        fits = model, tfm.hooi(earlier, model.rank, allow_missing=True)
        shares = (tfm.explained_variance(later, fit, allow_missing=True) for fit in fits)
        rows.append([rule, model.rank, *(f"{share:.2f}" for share in shares)])
    header = ["rule", "rank", "default method", "`hooi`"]
    return table("Variance explained in the taxi data's last two weeks", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_data", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the files of docs/benchmarks/data.md")
    parser.add_argument(
        "--only",
        choices=["filling", "coverage", "forecasting", "tensor_ar", "statsforecast", "rank"],
    )
    parser.add_argument("--peer", help="a Python file whose fill(x, seasons) is run beside ours")
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    try:
        series = read_series(arguments.folder)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    peer = runpy.run_path(arguments.peer)["fill"] if arguments.peer else None
    warnings.filterwarnings("ignore", ".*(never observed|cells observed|cannot be trusted)")
    parts = {
        "filling": lambda: filling(filling_tasks(series), peer),
        "coverage": lambda: coverage(filling_tasks(series)),
        "forecasting": lambda: forecasting(forecasting_tasks(series)),
        "tensor_ar": lambda: autoregression(forecasting_tasks(series)),
        "statsforecast": lambda: beside_statsforecast(forecasting_tasks(series)),
        "rank": lambda: held_out_variance(series["taxi"]),
    }
    for name in [arguments.only] if arguments.only else parts:
        torch.manual_seed(arguments.seed)
        print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
