"""Measures `state_space`: nowcasts of real data, bands, wild times, speed and scale."""

from __future__ import annotations

import argparse
import contextlib
import functools
import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias
from unittest import mock

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import torchtfm as tfm
from benchmarks.measure import label, run_parts, speedup, typical_seconds
from benchmarks.tasks.economy import GROWTH, SLOW, WILD_KINDS, economy

Array: TypeAlias = NDArray[np.float64]
Fit: TypeAlias = Callable[[Array], Callable[[Array], float]]

FIRST_SEED = int(os.environ.get("FIRST_SEED", 70_000))
RUNS = int(os.environ.get("RUNS", 200))
DESIGNS = [
    (180, (30,), (2,), {}),
    (120, (6, 8), (1, 2), {}),
    (240, (10, 12), (2, 2), {}),
    (240, (10, 12), (2, 2), {"kronecker": False}),
    (150, (8, 10), (2, 3), {"missing": 0.4}),
    (180, (8, 10), (2, 2), {"noise": 0.1}),
    (180, (4, 5, 6), (2, 1, 2), {}),
]


def _named(design: tuple[Any, ...]) -> str:
    n_times, dims, rank, options = design
    details = "".join(f", {name}={value}" for name, value in options.items())
    return f"{label((n_times, *dims))}, rank {label(rank)}{details}"


def bands() -> Iterator[Sequence[object]]:
    for design in DESIGNS:
        (n_times, dims, rank, options), hits = design, []
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS):
            world = economy(n_times + 6, dims, rank, seed, **options)
            x, truth = world.vintage(n_times), world.truth
            model = tfm.state_space(x, rank, aggregated=SLOW)
            low, high = tfm.impute(x, model, quantiles=[0.05, 0.95])[:, -1]
            now = (low <= truth[n_times - 1]) & (truth[n_times - 1] <= high)
            low, high = tfm.predict(x, model, 6).interval(0.9)
            ahead = (low <= truth[n_times:]) & (truth[n_times:] <= high)
            parts = now[..., -1], now[..., :-1][x[-1, ..., :-1].isnan()], ahead[2, ..., -1]
            hits.append([one.double().mean() for one in (*parts, *ahead[::5, ..., :-1])])
        yield _named(design), *(f"{100 * share:.1f}" for share in torch.tensor(hits).mean(0))


def structures() -> Iterator[Sequence[object]]:
    for design in DESIGNS[1:]:
        (n_times, dims, rank, options), squares, chosen = design, [], 0
        for seed in range(FIRST_SEED, FIRST_SEED + RUNS // 4):
            world = economy(n_times + 24, dims, rank, seed, **options)
            models = [
                tfm.state_space(world.vintage(n_times), rank, aggregated=SLOW, loadings=name)
                for name in ("auto", "kronecker", "free")
            ]
            chosen += models[0].structure == "kronecker"
            squares.append([_later_squares(world, model, n_times)[0] for model in models])
        errors = torch.tensor(squares).mean(0).sqrt()
        yield _named(design), f"{chosen / len(squares):.0%}", *(f"{e:.3f}" for e in errors)


def _later_squares(world: Any, model: tfm.StateSpace, first: int, gaps: slice = slice(0)) -> Any:
    """Of nowcasts of the later quarters, and of the next month, over each series' variance."""
    variances, squares = world.truth[first - 24 :].var(0), []
    for end in range(first + 3, len(world.x), 3):
        x = world.vintage(end)
        x[gaps] = torch.nan
        now = (tfm.impute(x, model)[-1] - world.truth[end - 1]).square() / variances
        ahead = (tfm.forecast(x, model, 1)[0] - world.truth[end]).square() / variances
        squares.append([now[..., -1].mean(), ahead[..., :-1].mean()])
    return torch.tensor(squares).mean(0).tolist()


def wild_times() -> Iterator[Sequence[object]]:
    """Ten wild months, a fit a year after them, and three more years."""
    spell, first = slice(158, 168), 180
    for dims, rank in [((30,), (2,)), ((6, 8), (2, 2))]:
        for kind in WILD_KINDS:
            squares = []
            for seed in range(FIRST_SEED, FIRST_SEED + RUNS // 4):
                world = economy(first + 37, dims, rank, seed, wild=kind, wild_times=spell)
                x, masked = world.vintage(first), world.vintage(first)
                masked[spell] = masked[spell.stop : spell.stop + 4, ..., -1] = torch.nan
                fit = functools.partial(tfm.state_space, rank=rank, aggregated=SLOW)
                models = fit(masked, robust=False), fit(x), fit(x, robust=False)
                gaps = spell, slice(0), slice(0)
                squares.append([*map(_later_squares, [world] * 3, models, [first] * 3, gaps)])
            best, *others = torch.tensor(squares).mean(0).sqrt()
            yield label(dims), kind, *(f"{a:.3f} / {b:.3f}" for a, b in torch.stack(others) / best)


PARTS = {
    "bands": (
        "Percent within the 90% band",
        ["data", "this quarter", "late months", "next quarter", "month 1", "month 6"],
        bands,
    ),
    "structure": (
        "RMSE of later nowcasts, in standard deviations",
        ["data", "auto takes Kronecker", "auto", "kronecker", "free"],
        structures,
    ),
    "wild": (
        "Later RMSE over that with the wild months masked: nowcasts / forecasts",
        ["series", "wild", "default", "robust=False"],
        wild_times,
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", tfm.TorchtfmWarning)
    run_parts(PARTS, "nowcast", __doc__, FIRST_SEED)
