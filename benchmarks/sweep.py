"""Every estimator and rule on shapes from tiny to lopsided: its time over that of its counted work.

A cliff shows as a figure far above the others in its row.
"""

from __future__ import annotations

import argparse
import functools
import math
import statistics
import warnings
from collections.abc import Callable
from typing import Any

import torch

import torchtfm as tfm
from benchmarks import limits
from benchmarks.measure import label, sample, seconds, table
from benchmarks.work import counted

SHAPES = [
    *[(50, 20), (100_000, 10), (2000, 1000), (300, 3000), (40, 100_000)],
    *[(30, 5, 4), (50_000, 6, 8), (200, 80, 80), (700, 4, 600), (150, 1000, 10), (20, 400, 500)],
    *[(100, 6, 10_000), (20, 100_000, 2)],
    *[(200, 20, 20, 20), (60, 3, 5000, 4), (30, 2, 2, 30_000), (10, 60, 70, 80)],
    *[(60, 9, 8, 7, 6), (20, 10_000, 2, 3, 2), (5000, 3, 4, 3, 4)],
]
_METHODS = "iterative_projection pre_averaging max_ratio full_sum hosvd hooi tipup topup itipup"
_METHODS += " itopup whitened huber truncated pairwise"
_RULES = "bootstrap ratio ic contrast validation"


def _with_gaps(call: Callable[[torch.Tensor], Any], x: torch.Tensor) -> Any:
    return call(x.masked_fill(torch.rand(x.shape) < 0.1, torch.nan))


CALLS: dict[str, Callable[[torch.Tensor], Any]] = {
    **{name: functools.partial(getattr(tfm, name), rank=2) for name in _METHODS.split()},
    **{name: getattr(tfm, f"{name}_rank") for name in _RULES.split()},
    "fit with gaps": functools.partial(
        _with_gaps, functools.partial(tfm.hooi, rank=2, allow_missing=True)
    ),
    "impute": functools.partial(_with_gaps, tfm.impute),
    "fit_dynamics": tfm.fit_dynamics,
}


def timed(name: str, x: torch.Tensor) -> tuple[float, Any]:
    """The least of up to three calls, and a result."""
    results: list[Any] = []
    times = [seconds(lambda: results.append(CALLS[name](x)))]
    while len(times) < 3 and sum(times) < 0.5:
        times.append(seconds(lambda: CALLS[name](x)))
    return min(times), results[0]


@functools.cache
def overhead(name: str, order: int) -> tuple[float, int]:
    """The time of a call with next to no arithmetic, and the steps that it took."""
    elapsed, result = timed(name, sample((24, *[3] * order)))
    return elapsed, _steps(result)


def _steps(result: Any) -> int:
    return getattr(result, "n_iter", 0) or len(getattr(result, "path", ())) or 1


def cell(name: str, x: torch.Tensor, peak: float, in_seconds: bool) -> float:
    """NaN where the call refuses the shape."""
    try:
        elapsed, result = timed(name, x)
    except ValueError:
        return math.nan
    fixed, steps = overhead(name, x.ndim - 1)
    allowed = fixed * max(_steps(result) / steps, 1) + counted(name, x.shape, result) / peak
    return elapsed if in_seconds else elapsed / allowed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("shapes", nargs="*", help="such as 100,40,40")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--seconds", action="store_true", help="print times, and not ratios")
    options = parser.parse_args()
    shapes = [tuple(map(int, shape.split(","))) for shape in options.shapes] or SHAPES
    warnings.simplefilter("ignore")
    # One reading can catch a core busy or asleep, which would flatter every figure.
    like, rows = torch.ones(1, dtype=torch.float64), []
    peak = max(limits.multiply_adds_per_second(like) for _ in range(100))
    print("Shapes:", *(f"{n}: {label(shape)}" for n, shape in enumerate(shapes, 1)), sep="\n  ")
    for name in options.calls:
        torch.manual_seed(0)
        cells = [cell(name, sample(shape), peak, options.seconds) for shape in shapes]
        print(f"{name:21}", *(f"{value:5.2f}"[:5] for value in cells), flush=True)
        served = {shape: v for shape, v in zip(shapes, cells, strict=True) if not math.isnan(v)}
        worst = max(served, key=served.__getitem__, default=())
        median = statistics.median(served.values()) if served else math.nan
        rows.append([name, f"{median:.1f}", f"{served.get(worst, math.nan):.1f}", label(worst)])
    title = f"Time over counted work, at {peak / 1e9:.0f} G multiply-adds a second"
    header = ["call", "median", "worst", "at"]
    print(f"\n{table('Seconds' if options.seconds else title, header, rows)}")


if __name__ == "__main__":
    main()
