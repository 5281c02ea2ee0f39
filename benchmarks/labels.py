"""What labels cost: in a fit, and in reading a long frame."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import torch

import torchtfm as tfm
from benchmarks.measure import Part, label, run_parts, sample, speedup

FIT_SHAPE = (200, 80, 80)
LONG_SHAPES = [(1000, 100, 100), (100_000, 10, 10)]


def names(prefix: str, count: int) -> tuple[str, ...]:
    return tuple(f"{prefix}{n}" for n in range(count))


def fit(x: Any) -> None:
    """One seed, so that both sides do the same work."""
    tfm.fit(x, generator=torch.Generator().manual_seed(0))


def fits() -> Iterator[list[object]]:
    x = sample(FIT_SHAPE).double()
    times = tuple(pd.date_range("2000-01-31", periods=len(x), freq="ME"))
    labels = names("a", x.shape[1]), names("b", x.shape[2])
    panel = tfm.Panel(values=x, times=times, labels=labels, modes=("origin", "destination"))
    time_last = panel.to_xarray().transpose(..., "time")
    forms = {
        "a tensor again, which shows the noise": x.clone(),
        "`Panel`": panel,
        "`DataArray`": panel.to_xarray(),
        "`DataArray`, time last": time_last.copy(data=np.ascontiguousarray(time_last)),
        "a bare tensor, stored time last": x.movedim(0, -1).contiguous().movedim(-1, 0),
        "wide frame": panel.to_frame(),
        "wide frame, stored by columns": panel.to_frame().copy(),
    }
    for name, data in forms.items():
        ratio = speedup(functools.partial(fit, x), functools.partial(fit, data), budget=10)
        yield [name, f"{ratio - 1:+.0%}"]


def long_columns(shape: tuple[int, int, int], text_times: bool) -> dict[str, Any]:
    """With the rows in random order."""
    rng = np.random.default_rng(0)
    time, origin, destination = np.unravel_index(rng.permutation(np.prod(shape)), shape)
    hours = pd.date_range("2000-01-01", periods=shape[0], freq="h")
    return {
        "time": (hours.strftime("%Y-%m-%d %H:%M") if text_times else hours).to_numpy()[time],
        "origin": np.array(names("a", shape[1]), object)[origin],
        "destination": np.array(names("b", shape[2]), object)[destination],
        "trips": rng.random(len(time)),
    }


def readings() -> Iterator[list[object]]:
    modes = ["origin", "destination"]
    for shape in LONG_SHAPES:
        for text_times in (False, True):
            columns = long_columns(shape, text_times)
            frame = pd.DataFrame(columns)
            pivot = functools.partial(frame.pivot, index="time", columns=modes, values="trips")
            read = functools.partial(tfm.from_frame, time="time", modes=modes, value="trips")
            ratios = [
                speedup(pivot, functools.partial(read, table))
                for table in (frame, pl.DataFrame(columns))
            ]
            yield [label(shape), "text" if text_times else "dates", *(f"{r:.2f}" for r in ratios)]


PARTS: dict[str, Part] = {
    "fit": (
        f"Time that labels add to a default fit of {label(FIT_SHAPE)}",
        ["Data", "Added"],
        fits,
    ),
    "read": (
        "Time of from_frame on ten million rows, over that of pandas' pivot",
        ["Grid", "Times", "From pandas", "From polars"],
        readings,
    ),
}

if __name__ == "__main__":
    run_parts(PARTS, "labels", __doc__, seed=0)
