"""Timing and tables, for every benchmark."""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence

import torch

from torchtfm._base.text import table as table
from torchtfm._bench import measuring
from torchtfm._bench.measuring import sample as sample
from torchtfm._bench.measuring import seasonal_sample as seasonal_sample

Part = tuple[str, Sequence[str], Callable[[], Iterable[Sequence[object]]]]


def _device() -> torch.device:
    return torch.device("cuda" if torch.cuda.is_initialized() else "cpu")


def seconds(run: Callable[[], object]) -> float:
    """Of one call, including any work that it has queued on a GPU."""
    return measuring.seconds(run, _device())


def typical_seconds(run: Callable[[], object], budget: float = 1.0) -> float:
    """The median of at least three calls, after a warm-up."""
    seconds(run)
    return measuring.median_seconds([(run, _device())], 3, budget)[0]


def speedup(ours: Callable[[], object], theirs: Callable[[], object], budget: float = 3.0) -> float:
    """The median of their time over ours. They run in turn, so a noisy machine slows both."""
    seconds(ours), seconds(theirs)
    ratios, deadline = [], time.perf_counter() + budget
    while len(ratios) < 3 or time.perf_counter() < deadline:
        ratios.append(seconds(theirs) / seconds(ours))
    return statistics.median(ratios)


def label(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def mean_and_worst(ratios: Sequence[float]) -> str:
    return f"{statistics.geometric_mean(ratios):.2f} ({max(ratios):.2f})"


def run_parts(parts: Mapping[str, Part], module: str, description: str, seed: int) -> None:
    """A command that prints the table of each part: a title, a header and a source of rows."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{module}", description=description)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for title, header, rows in [parts[only]] if only else parts.values():
        torch.manual_seed(seed)
        print(table(title, header, rows()), end="\n\n", flush=True)
