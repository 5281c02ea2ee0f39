"""Probabilistic forecasts of real panels, beside Chronos-2; and what useless covariates cost."""

from __future__ import annotations

import argparse
import functools
import statistics
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import xarray

import torchtfm as tfm
from benchmarks.measure import label, speedup, table
from benchmarks.tasks.chronos import chronos_forecaster
from benchmarks.tasks.hard_panels import hard_panels
from benchmarks.tasks.panels import LEVELS, PROTOCOLS, PanelTask, QuantileForecaster, Window

_SEED = 100
_WITH_NOISE = (
    "orange_juice",
    "stallion",
    "norway",
    "returns",
    "gvar",
    "fev ETT_1W",
    "fev hospital",
    "covid",
)
_NOISE_COVARIATES = 20


class Outcome(NamedTuple):
    loss: float
    coverage: float
    seconds: float  # Of the CPU, over all threads.


def ours(window: Window, **options: Any) -> np.ndarray:
    """One call, with its defaults."""

    def labelled(values: np.ndarray) -> xarray.DataArray | np.ndarray:
        if window.times is None:
            return values
        modes = {f"mode_{k}": np.arange(size) for k, size in enumerate(values.shape[1:])}
        times = window.times[: len(values)].astype("M8[ns]")
        array = xarray.DataArray(values, {"time": times, **modes})
        return array if values is window.past else array.squeeze(drop=True)

    covariates = {name: labelled(values) for name, values in window.covariates.items()}
    with warnings.catch_warnings(action="ignore"):
        past = labelled(window.past)
        ahead = tfm.predict(past, horizon=window.horizon, covariates=covariates, **options)
    return np.asarray(ahead.quantile(LEVELS.tolist()))


def seasonal_naive(lag: int, window: Window) -> np.ndarray:
    """The last value of each phase, plus the quantiles of how that has erred."""
    past, steps = window.past, np.arange(window.horizon)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty series.
        errors = np.nan_to_num(np.nanquantile((past[lag:] - past[:-lag])[-1000:], LEVELS, 0))
        last = np.where(np.isnan(past[-lag:]), np.nan_to_num(np.nanmean(past, 0)), past[-lag:])
    growth = np.sqrt(steps // lag + 1).reshape(-1, *[1] * (past.ndim - 1))
    quantiles: np.ndarray = last[steps % lag] + growth * errors[:, None]
    return quantiles


def run(task: PanelTask, forecaster: QuantileForecaster) -> Outcome:
    began = time.process_time()
    quantiles = np.stack([forecaster(window) for window in task.windows()])
    seconds = time.process_time() - began
    return Outcome(task.loss(quantiles), task.coverage(quantiles), seconds)


def rival_rows(tasks: Mapping[str, PanelTask], chronos: QuantileForecaster) -> Iterator[list[str]]:
    ratios, coverages, seconds = {}, [], np.zeros(2)
    for name, task in tasks.items():
        own, loss, time_ratio = run(task, ours), task.protocol.published, ""
        if loss is None:
            loss, _, theirs = run(task, chronos)
            seconds += own.seconds, theirs
            time_ratio = f"{own.seconds / theirs:.2f}"
        naive = run(task, functools.partial(seasonal_naive, task.protocol.lag)).loss
        ratios[name] = own.loss / loss
        coverages.append(own.coverage)
        scores = f"{own.loss:.3f}", f"{own.loss / loss:.3f}", f"{own.loss / naive:.2f}"
        yield [name, *scores, f"{own.coverage:.0%}", time_ratio]
    overall = f"{statistics.geometric_mean(ratios.values()):.3f}"
    time_ratio = f"{seconds[0] / seconds[1]:.2f}" if seconds[1] else ""
    yield ["all", "", overall, "", f"{statistics.mean(coverages):.0%}", time_ratio]


def noise_rows(tasks: Mapping[str, PanelTask]) -> Iterator[list[str]]:
    """Half are shared, a quarter are binary, and a quarter are random walks."""
    for name, task in tasks.items():
        rng, covariates = np.random.default_rng(_SEED), dict(task.covariates)
        for index in range(_NOISE_COVARIATES):
            noise = rng.normal(
                size=task.x.shape if index % 2 else (len(task.x), *[1] * (task.x.ndim - 1))
            )
            kinds = noise, noise, (noise > 1).astype(float), noise.cumsum(0)
            covariates[f"noise {index}"] = kinds[index // 2 % 4]
        ratio = run(task._replace(covariates=covariates), ours).loss / run(task, ours).loss
        yield [name, str(len(task.x)), f"{ratio:.3f}"]


def cost_rows() -> Iterator[list[str]]:
    """With a price for each series, a shared temperature and dates."""

    def window(length: int, *dims: int) -> Window:
        rng, days = (
            np.random.default_rng(_SEED),
            np.datetime64("1990-01-01") + np.arange(length + 7),
        )
        price, heat = rng.lognormal(0, 0.1, (len(days), *dims)), rng.normal(size=(len(days), 1, 1))
        week = 1 + 0.2 * (days.astype(int) % 7 < 2)[:, None, None]
        x = rng.poisson(50 * week * price**-2 * np.exp(0.1 * heat)).astype(float)
        return Window(x[:length], 7, {"price": price, "heat": heat}, days)

    def peak(given: Window) -> int:
        with torch.profiler.profile(profile_memory=True) as profile:
            ours(given)
        events = profile.profiler.kineto_results.events()
        changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
        return int(np.cumsum([size for _, size in changes]).max())

    shape = 800, 10, 10
    base = window(*shape)
    for larger in (8000, 10, 10), (800, 10, 100):
        other = window(*larger)
        ratio = speedup(functools.partial(ours, base), functools.partial(ours, other))
        yield [label(shape), label(larger), f"{ratio:.1f}", f"{peak(other) / peak(base):.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.panels", description=__doc__)
    parser.add_argument("folder", type=Path, help="of the panels' .npz files")
    parser.add_argument("--only", choices=["real", "hard", "noise", "cost"])
    parser.add_argument("--tasks", nargs="+", choices=PROTOCOLS, default=PROTOCOLS, metavar="NAME")
    parser.add_argument("--model", default="amazon/chronos-2", help="its name or folder")
    options = parser.parse_args()
    chronos = functools.cache(lambda: chronos_forecaster(options.model))
    real = {name: PanelTask.read(options.folder, PROTOCOLS[name]) for name in options.tasks}
    header = ["task", "loss", "/ Chronos-2", "/ naive", "in 80% band", "CPU time / Chronos-2"]
    hard = hard_panels(options.folder, 0)
    parts = {
        "real": ("Real panels", header, lambda: rival_rows(real, chronos())),
        "hard": (
            "Hard kinds of panel",
            header,
            lambda: rival_rows({n: make() for n, make in hard.items()}, chronos()),
        ),
        "noise": (
            "The loss with twenty covariates of noise, over that without",
            ["task", "T", "ratio"],
            lambda: noise_rows({name: real[name] for name in _WITH_NOISE if name in real}),
        ),
        "cost": ("Cost at ten times the size", ["from", "to", "time", "memory"], cost_rows),
    }
    for title, columns, rows in [parts[options.only]] if options.only else parts.values():
        print(table(title, columns, rows()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
