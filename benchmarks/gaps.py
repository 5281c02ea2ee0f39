"""Filling gaps in simulated panels: error, and how time and memory grow."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import label, mean_and_worst, run_parts, seasonal_sample, speedup
from benchmarks.memory import added_memory, in_new_process
from benchmarks.tasks.made_up import GAPS, PANELS, made_up_task
from torchtfm._timeseries.seasonality.detection import detect_seasons
from torchtfm._timeseries.seasonality.periods import Search

_SEEDS = range(100, 110)


def _holed(x: torch.Tensor) -> torch.Tensor:
    return x.masked_fill(torch.rand(x.shape) < 0.2, torch.nan)


def _seasonal(length: int, *dims: int) -> torch.Tensor:
    return _holed(seasonal_sample(length, *dims))


def error_rows() -> Iterator[list[str]]:
    for panel in PANELS:
        cells = []
        for kind in GAPS:
            tasks = [made_up_task(panel, kind, seed) for seed in _SEEDS]
            ratios = [task.error(tfm.impute(task.holed())) / task.simple_error() for task in tasks]
            cells.append(mean_and_worst(ratios))
        yield [panel, *cells]


def false_season_rows() -> Iterator[list[str]]:
    for shape in [(60, 3), (200, 30), (2000, 2), (500, 8, 6)]:
        found = [bool(detect_seasons(_holed(torch.randn(shape)), Search())) for _ in range(500)]
        yield [label(shape), f"{np.mean(found):.1%}"]


def length_rows() -> Iterator[list[str]]:
    for length, *dims in [(500, 12, 10), (2000, 50), (5000, 4)]:
        short, long = (functools.partial(tfm.impute, _seasonal(n * length, *dims)) for n in (1, 10))
        yield [label([length, *dims]), f"{speedup(short, long):.1f}"]


def _memory_row(x: torch.Tensor) -> list[str]:
    x = x.clone()
    tfm.impute(_seasonal(300, 4, 3))  # The first call loads libraries.
    added = added_memory(lambda: tfm.impute(x))
    return [label(x.shape), str(x.dtype).removeprefix("torch."), f"{added * 2**20 / x.nbytes:.1f}"]


def memory_rows() -> Iterator[list[str]]:
    for shape in [(2000, 30, 30), (20000, 12, 6), (300, 5000)]:
        for dtype in (torch.float64, torch.float32):
            yield in_new_process(_memory_row, _seasonal(*shape).to(dtype))


def rank_rows() -> Iterator[list[str]]:
    for true_rank in (2, 4, 8):
        x = _holed(tfm.simulate(300, (12, 12, 12), true_rank).x)
        low, high = (functools.partial(tfm.fit, x, rank, allow_missing=True) for rank in (4, 8))
        yield [str(true_rank), f"{speedup(low, high):.1f}"]


PARTS = {
    "error": ("Error over the best simple method: mean (worst)", ["panel", *GAPS], error_rows),
    "seasons": ("Seasons found in white noise", ["shape", "runs"], false_season_rows),
    "length": ("Time for ten times the length", ["shape", "ratio"], length_rows),
    "memory": ("Added memory over the input's", ["shape", "dtype", "ratio"], memory_rows),
    "rank": ("`fit` with gaps: time at rank 8 over rank 4", ["true rank", "ratio"], rank_rows),
}


if __name__ == "__main__":
    run_parts(PARTS, "gaps", __doc__, _SEEDS[0])
