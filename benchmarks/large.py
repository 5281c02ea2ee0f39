"""`fit_dynamics` and `impute` on panels of the M5 competition's size. Needs Linux."""

from __future__ import annotations

import argparse
import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import label, table
from benchmarks.memory import added_memory, in_new_process
from benchmarks.pair import in_a_pair, on_both
from benchmarks.stages import profile_rows
from benchmarks.tasks.chronos import chronos_forecaster
from benchmarks.tasks.panels import Window
from benchmarks.tasks.retail import (
    DAYS,
    HORIZON,
    LEVELS_OF_SALES,
    STORES,
    lightgbm_forecast,
    sales,
    with_gaps,
)
from benchmarks.tasks.simple import lines

ITEMS, MANY_ITEMS = 305, 3049
CALLS = "fit_dynamics", "impute"
_CHRONOS_ITEMS = 10  # It is timed on these, and its time scaled up to all.
_ROUNDS = 3


class Run(NamedTuple):
    seconds: float
    memory: float  # MiB.
    answer: np.ndarray


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors), dtype=np.float64)))


def error_of(call: str, x: np.ndarray, answer: np.ndarray) -> str:
    errors = (answer - x)[np.isnan(with_gaps(x))] if call == "impute" else answer - x[DAYS:]
    return f"{rmse(errors):.4f}"


def case(call: str, items: int, kind: str = "brisk") -> tuple[np.ndarray, np.ndarray]:
    """The truth, and what the call is given."""
    x = sales(items, kind)
    return (x[:DAYS], with_gaps(x[:DAYS])) if call == "impute" else (x, x[:DAYS])


def one_call(call: str, given: np.ndarray, package: Path | None = None) -> Run:
    """Its memory is the peak of a whole process that reads the panel and makes the call."""
    folder = package or Path(tfm.__file__).parents[1]
    with tempfile.TemporaryDirectory() as files:
        panel, result = Path(files, "panel.npy"), Path(files, "result.npy")
        np.save(panel, given)
        script = Path(__file__).with_name("one_call.py")
        command = [sys.executable, "-P", "-Wignore", script, call, panel, result, str(HORIZON)]
        printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(folder)})
        return Run(*map(float, printed.split()), np.load(result))


def _timed(forecast: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    return np.asarray(forecast()), time.perf_counter() - began


def peer_rows(model: str) -> Iterator[list[str]]:
    """From the data to a forecast. Chronos-2's is the mean of its quantiles."""
    chronos = chronos_forecaster(model)
    for kind in LEVELS_OF_SALES:
        x, past = case("fit_dynamics", ITEMS, kind)
        part = Window(past[..., :_CHRONOS_ITEMS].astype(float), HORIZON, {}, None)
        quantiles, seconds = _timed(functools.partial(chronos, part))
        trees = functools.partial(lightgbm_forecast, past, torch.get_num_threads())
        runs = {
            "torchtfm": _timed(functools.partial(tfm.forecast, past, horizon=HORIZON)),
            "Chronos-2": (quantiles.mean(0), seconds * ITEMS / _CHRONOS_ITEMS),
            "LightGBM": _timed(trees),
        }
        for name, (ahead, seconds) in runs.items():
            errors = ahead - x[DAYS:, :, : ahead.shape[2]]
            whole = f"{rmse(errors):.3f}" if ahead.shape[2] == ITEMS else ""
            ratio = f"{seconds / runs['torchtfm'][1]:.1f}"
            yield [kind, name, ratio, whole, f"{rmse(errors[..., :_CHRONOS_ITEMS]):.3f}"]


def growth_rows() -> Iterator[list[str]]:
    for call in CALLS:
        small, large = case(call, ITEMS), case(call, MANY_ITEMS)
        before, run, after = (one_call(call, given) for _, given in (small, large, small))
        unit = (before.seconds + after.seconds) / 2
        for (x, given), own in (small, before._replace(seconds=unit)), (large, run):
            if call == "impute":
                simple = lines(given.reshape(DAYS, -1)).reshape(x.shape)
            else:
                simple = given[-HORIZON:].mean(0)
            sizes = f"{given.nbytes / 2**20:.0f}", f"{own.memory:.0f}"
            errors = (error_of(call, x, answer) for answer in (own.answer, simple))
            yield [call, label(given.shape), f"{own.seconds / unit:.1f}", *sizes, *errors]


def earlier_rows(package: Path) -> Iterator[list[str]]:
    for call in CALLS:
        for kind in LEVELS_OF_SALES:
            x, given = case(call, ITEMS, kind)
            pairs = [
                (one_call(call, given), one_call(call, given, package)) for _ in range(_ROUNDS)
            ]
            ratios = sorted(theirs.seconds / ours.seconds for ours, theirs in pairs)
            errors = (error_of(call, x, run.answer) for run in pairs[0])
            yield [call, kind, ", ".join(f"{ratio:.2f}" for ratio in ratios), *errors]


def _forecast(items: int, index: int | None) -> Run:
    """By one thread: of all the items, or else of this process's half."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    past, found = sales(items)[:DAYS], []
    x = past if index is None else tfm.Sharded(np.array_split(past, 2, 2)[index].copy(), mode=1)
    tfm.predict(past[-200:, :3, :4], horizon=HORIZON)  # Loads the code, which both must hold.

    def run() -> None:
        found.append(np.asarray(tfm.predict(x, tfm.fit_dynamics(x), HORIZON).mean))

    def timed() -> None:
        found.append(_timed(run)[1] if index is None else on_both(run))

    memory = added_memory(timed)
    return Run(found[1], memory, found[0])


def process_rows() -> Iterator[list[str]]:
    for items, rounds in (ITEMS, _ROUNDS), (MANY_ITEMS, 1):
        figures, truth = [], sales(items)[DAYS:]
        for _ in range(rounds):
            one = in_new_process(_forecast, items, None)
            two = in_a_pair(functools.partial(_forecast, items))
            gap = np.concatenate([run.answer for run in two], 2) - one.answer
            memory = max(run.memory for run in two) / one.memory
            figures.append(
                [one.seconds / two[0].seconds, memory, rmse(gap) / rmse(one.answer - truth)]
            )
        speed, memory, gap = map(statistics.median, zip(*figures, strict=True))
        yield [label((DAYS, STORES, items)), f"{speed:.2f}", f"{memory:.2f}", f"{gap:.1e}"]


def stage_rows() -> Iterator[list[str]]:
    for call in CALLS:
        given = torch.from_numpy(case(call, ITEMS)[1])
        tile = given[..., :50].contiguous()
        for row in profile_rows(functools.partial(getattr(tfm, call), given), tile):
            yield [call, *row]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
    parser.add_argument("--only", choices=["peers", "growth", "processes", "stages", "earlier"])
    parser.add_argument("--model", default="amazon/chronos-2", help="its name or folder")
    parser.add_argument("--earlier", type=Path, help="a folder with another torchtfm installed")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only == "earlier" and not options.earlier:
        parser.error("--only earlier needs --earlier")
    parts = {
        "peers": (
            ["sales", "forecaster", "time over ours", "RMSE", f"on {_CHRONOS_ITEMS} items"],
            peer_rows(options.model),
        ),
        "growth": (
            ["call", "shape", "time", "input, MiB", "peak, MiB", "RMSE", "simple rival's"],
            growth_rows(),
        ),
        "processes": (
            ["shape", "times as fast as one", "added memory over one's", "difference over error"],
            process_rows(),
        ),
        "stages": (["call", "stage", "share of the time", "share of its limit"], stage_rows()),
    }
    if options.earlier:
        header = ["call", "sales", "times as fast", "RMSE", "its RMSE"]
        parts["earlier"] = header, earlier_rows(options.earlier)
    for name in [options.only] if options.only else parts:
        print(table(name.capitalize(), *parts[name]), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
