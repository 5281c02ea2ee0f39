"""Forecasts of hard data: spoilt cells, counts, young series, totals and anomalies."""

from __future__ import annotations

import argparse
import functools
import itertools
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import label, speedup, table
from benchmarks.panels import ours, run
from benchmarks.tasks.chronos import chronos_forecaster
from benchmarks.tasks.panels import PROTOCOLS, PanelTask, QuantileForecaster
from benchmarks.tasks.spoiling import average_precision, counts_like, spoilt, with_faults

Read = Callable[[str], PanelTask]
Rows = Iterator[list[str]]

_SEED = 100  # Tuning used others.
_COUNTS = {"gift car_parts M": 1, "noro": 52}  # With the period of their profile.
_AGES = 2, 4, 8, 26
_WITH_YOUNG = "aus_retail", "pbs", "orange_juice", "fev hospital", "taxi", "gvar"
_HIERARCHIES = "aus_retail", "pbs", "taxi", "stallion", "orange_juice", "ili"
_WITH_FAULTS = "chicago", "metro", "la_speed"
_ORIGINS, _SCORED, _FAULTS, _CLEAN_RUNS = 14, 400, 100, 100


def spoilt_rows(read: Read, rival: QuantileForecaster | None) -> Rows:
    """Each forecaster is given the same spoilt history, and is scored on the clean future."""
    ratios = []
    for name in (name for name, protocol in PROTOCOLS.items() if protocol.published is None):
        task = read(name)
        wrong = spoilt(task.x, np.random.default_rng(_SEED))

        def rise(
            forecaster: QuantileForecaster, task: PanelTask = task, x: np.ndarray = wrong
        ) -> float:
            found = run(
                task, lambda window: forecaster(window._replace(past=x[: len(window.past)]))
            )
            return found.loss / run(task, forecaster).loss

        ratios.append([rise(forecaster) for forecaster in (ours, rival) if forecaster])
        yield [name, *(f"{ratio:.3f}" for ratio in ratios[-1])]
    yield ["all", *(f"{statistics.geometric_mean(one):.3f}" for one in zip(*ratios, strict=True))]


def count_rows(read: Read) -> Rows:
    def row(name: str, cases: list[tuple[np.ndarray, np.ndarray]], horizon: int) -> list[str]:
        found = []
        for x, means in cases:
            ahead, truth = tfm.predict(x[:-horizon], horizon=horizon), x[-horizon:]
            seen = np.isfinite(truth)
            paths = ahead.sample(200, generator=torch.Generator().manual_seed(_SEED)).numpy()[
                :, seen
            ]
            tops = ahead.quantile([0.95, 0.99]).numpy()[:, seen]
            sums = ahead.mean.numpy()[seen].mean(), paths.mean(), means[-horizon:][seen].mean()
            zeros = (paths == 0).mean(), (truth[seen] == 0).mean()
            found.append([*sums, *zeros, *(truth[seen] > tops).mean(1)])
        mean, of_paths, true, *shares = np.mean(found, 0)
        return [name, f"{mean / true:.3f}", f"{of_paths / mean:.3f}", *(f"{s:.1%}" for s in shares)]

    for name, period in _COUNTS.items():
        task, rng = read(name), np.random.default_rng(_SEED)
        horizon = task.protocol.horizon
        ends = range(len(task.x), len(task.x) * 3 // 4, -3 * horizon)
        yield row(name, [(task.x[:end],) * 2 for end in ends], horizon)
        simulated = (counts_like(task.x, period, rng) for _ in itertools.count())
        cases = [
            (x[:end], means[:end]) for end, (x, means) in zip([*ends] * 4, simulated, strict=False)
        ]
        yield row("simulated like it", cases, horizon)


def _origins(task: PanelTask) -> list[int]:
    """Evenly through the last third."""
    last = len(task.x) - task.protocol.horizon
    return np.linspace(len(task.x) * 2 // 3, last, _ORIGINS).round().astype(int).tolist()


def young_rows(read: Read) -> Rows:
    """At each origin, a twentieth of the series are cut to each age."""
    for name in _WITH_YOUNG:
        task, rng = read(name), np.random.default_rng(_SEED)
        inside: list[list[bool]] = [[] for _ in _AGES]
        errors = np.zeros(2)
        for origin in _origins(task):
            past, truth = task.x[:origin].copy(), task.x[origin:][: task.protocol.horizon]
            is_live = np.isfinite(past[-max(_AGES) :]).all(0) & (past[-max(_AGES) :] != 0).any(0)
            groups = np.where(is_live, rng.integers(0, 20, past.shape[1:]), -1)
            for group, age in enumerate(_AGES):
                past[:-age, groups == group] = np.nan
            low, middle, high = (
                tfm.predict(past, horizon=len(truth)).quantile([0.1, 0.5, 0.9]).numpy()
            )
            for group, found in enumerate(inside):
                found += ((low <= truth) & (truth <= high))[
                    (groups == group) & np.isfinite(truth)
                ].tolist()
            is_young = (groups >= 0) & (groups < len(_AGES))
            unit = np.nanmean(np.abs(np.diff(task.x[:origin], axis=0)), 0)[is_young]
            guesses = middle[:, is_young], np.nanmean(past[-4:, is_young], 0)
            errors += [np.nansum(np.abs(guess - truth[:, is_young]) / unit) for guess in guesses]
        yield [name, *(f"{np.mean(found):.0%}" for found in inside), f"{errors[0] / errors[1]:.2f}"]


def total_rows(read: Read) -> Rows:
    """The levels: cells, the sum over each mode, over all modes, and over the horizon."""
    for name in _HIERARCHIES:
        task = read(name)
        modes = tuple(range(task.x.ndim - 1))
        levels = [(), (0,), modes[1:], modes, ("time",)]
        inside: list[list[bool]] = [[] for _ in levels]
        for origin in _origins(task):
            truth = task.x[origin:][: task.protocol.horizon]
            # A total needs all its parts, so those that lack a value are left out of both sides.
            is_whole = np.isfinite(truth).all(0)
            ahead = tfm.predict(np.where(is_whole, task.x[:origin], 0), horizon=len(truth))
            for level, found in zip(levels, inside, strict=True):
                axes = tuple(0 if part == "time" else 1 + int(part) for part in level)
                total = np.where(is_whole, truth, 0).sum(axes)
                low, high = (b.numpy().reshape(total.shape) for b in ahead.sum(level).interval(0.8))
                found += ((low <= total) & (total <= high))[total != 0].tolist()
        yield [name, *(f"{np.mean(found):.0%}" for found in inside)]


def anomaly_rows(read: Read) -> Rows:
    """The rival is each one-step error over its band's width, less the median of its time."""
    for name in _WITH_FAULTS:
        start = len(read(name).x) - _SCORED
        x, is_fault = with_faults(read(name).x, start, _FAULTS, np.random.default_rng(_SEED))
        model, times = tfm.fit_dynamics(x[:start]), [time.perf_counter()]
        own = tfm.anomalies(x, model)[start:].numpy()
        times.append(time.perf_counter())
        steps = [
            tfm.predict(x[:t], model, 1).quantile([0.05, 0.5, 0.95]) for t in range(start, len(x))
        ]
        low, middle, high = torch.cat(steps, 1).numpy()
        errors = (x[start:] - middle) / (high - low + 1e-9)
        errors -= np.nanmedian(errors, 1, keepdims=True)
        ratio = (time.perf_counter() - times[1]) / (times[1] - times[0])
        yield [
            name,
            *(f"{average_precision(s, is_fault):.2f}" for s in (own, errors)),
            f"{ratio:.0f}",
        ]


def _clean_panels(seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    shape = int(rng.choice([36, 120, 400])), *rng.integers(2, 9, 2).tolist()
    times = np.arange(shape[0]).reshape(-1, 1, 1)
    season = np.sin(2 * np.pi * times / rng.choice([7, 12]) + rng.uniform(0, 1, shape[1:]))
    sizes, noise = rng.lognormal(0, 1, shape[1:]), rng.normal(size=shape)
    generator = torch.Generator().manual_seed(seed)
    return {
        "factor model": tfm.simulate(shape[0], shape[1:], generator=generator).x.numpy(),
        "seasonal": 100 + 15 * season + 3 * noise,
        "growing": sizes * np.exp(0.005 * times + 0.3 * season + 0.2 * noise),
        "lognormal": sizes * np.exp(noise),
        "random walks": noise.cumsum(0),
        "counts": rng.poisson(5 * sizes * (1 + season / 2)).astype(float),
        "lumpy counts": rng.negative_binomial(0.2 * sizes, 0.4, shape).astype(float),
    }


def clean_rows() -> Rows:
    def warns(call: Callable[[], object]) -> bool:
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        return any(issubclass(warning.category, tfm.DataWarning) for warning in caught)

    counts = {name: np.zeros(2) for name in _clean_panels(0)}
    for seed in range(_SEED, _SEED + _CLEAN_RUNS):
        for name, x in _clean_panels(seed).items():

            def forecast(x: np.ndarray = x) -> object:
                return tfm.forecast(x, tfm.fit_dynamics(x[:-6]), 1)

            counts[name] += warns(forecast), warns(functools.partial(tfm.hooi, x, 1))
    for name, found in counts.items():
        yield [name, *(f"{share:.0%}" for share in found / _CLEAN_RUNS)]


def cost_rows() -> Rows:
    for shape in (60, 6, 5), (200, 20, 20), (600, 10, 100), (1500, 10, 30):
        week = 1 + 0.3 * np.sin(np.arange(shape[0]) * 2 * np.pi / 7)[:, None, None]
        x = np.random.default_rng(_SEED).poisson(20 * week, shape).astype(float)
        plain, screened = (
            functools.partial(tfm.fit_dynamics, x, robust=flag) for flag in (False, True)
        )
        yield [label(shape), f"{speedup(plain, screened):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hard_data", description=__doc__)
    parser.add_argument("folder", type=Path, help="of the panels' .npz files")
    parser.add_argument("--only", nargs="+", metavar="PART")
    parser.add_argument(
        "--rival", metavar="MODEL", help="for the spoilt cells, as amazon/chronos-2"
    )
    options = parser.parse_args()
    read = functools.cache(lambda name: PanelTask.read(options.folder, PROTOCOLS[name]))
    rivals = [options.rival] if options.rival else []
    parts: dict[str, tuple[str, list[str], Callable[[], Rows]]] = {
        "spoilt": (
            "The loss with 0.5% of the history spoilt, over that without",
            ["task", "torchtfm", *rivals],
            lambda: spoilt_rows(read, chronos_forecaster(options.rival) if rivals else None),
        ),
        "counts": (
            "Counts",
            [
                "data",
                "mean / truth",
                "paths / mean",
                "zeros in paths",
                "in data",
                "over q95",
                "over q99",
            ],
            lambda: count_rows(read),
        ),
        "young": (
            "Young series in their 80% bands",
            ["panel", *(f"{age} steps" for age in _AGES), "error / recent mean's"],
            lambda: young_rows(read),
        ),
        "totals": (
            "Totals in their 80% bands",
            ["panel", "cells", "over mode 0", "over the others", "over all", "over time"],
            lambda: total_rows(read),
        ),
        "anomalies": (
            "Average precision on planted faults",
            ["panel", "anomalies", "by hand", "speed-up"],
            lambda: anomaly_rows(read),
        ),
        "clean": ("Clean panels that draw a warning", ["kind", "forecast", "hooi"], clean_rows),
        "cost": ("The time of a fit, over that with robust=False", ["shape", "ratio"], cost_rows),
    }
    if unknown := set(options.only or ()) - set(parts):
        parser.error(f"--only takes {', '.join(parts)}, but got {', '.join(unknown)}")
    for title, header, rows in map(parts.__getitem__, options.only or parts):
        with warnings.catch_warnings(action="ignore"):
            print(table(title, header, rows()), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
