"""Forecasts of simulated panels: error and coverage, how the cost grows, and `validation_rank`."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Iterator, Sequence

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import label, mean_and_worst, run_parts, seasonal_sample, speedup
from benchmarks.tasks.made_up import FORECAST_PANELS
from benchmarks.tasks.ours import our_coverage, our_forecasts
from benchmarks.tasks.peer import peer_forecasts, peer_names
from benchmarks.tasks.scoring import Forecasting

_SEEDS = range(100, 110)
_RANK_SEEDS = range(1000, 1100)
_RANK_DESIGNS = [
    ((200, 40), (3,)),
    ((100, 150), (2,)),
    ((100, 40, 40), (2, 2)),
    ((200, 20, 15), (3, 2)),
    ((200, 20, 15), (1, 4)),
    ((150, 12, 15, 10), (2, 3, 1)),
    ((100, 15, 15, 15), (2, 2, 2)),
]


def _ratios(task: Forecasting) -> tuple[float, float, float]:
    ours, found = (task.error(our_forecasts(task, finds_seasons=f)[0]) for f in (False, True))
    peers = [peer_forecasts(name, task, np.inf)[0] for name in peer_names(task.seasons)]
    return ours / task.simple_error(), ours / min(map(task.error, peers)), found / ours


def error_rows() -> Iterator[list[str]]:
    for name, draw in FORECAST_PANELS.items():
        tasks = [draw(np.random.default_rng(seed)) for seed in _SEEDS]
        overall, by_step = zip(*map(our_coverage, tasks), strict=True)
        steps = np.mean(by_step, 0)
        yield [
            name,
            *map(mean_and_worst, zip(*map(_ratios, tasks), strict=True)),
            f"{np.mean(overall):.0%} ({min(overall):.0%} to {max(overall):.0%})",
            f"{steps.min():.0%} to {steps.max():.0%}",
        ]


def cost_rows() -> Iterator[list[str]]:
    def fit(*shape: int) -> functools.partial[tfm.Dynamics]:
        return functools.partial(tfm.fit_dynamics, seasonal_sample(*shape), 24)

    for length, rows, *others in [(1000, 12, 10), (2000, 50), (500, 20, 30)]:
        shape = length, rows, *others
        x = seasonal_sample(10 * length, rows, *others)
        model = tfm.fit_dynamics(x[:length], 24)
        short, long = (functools.partial(tfm.forecast, x[:n], model, 24) for n in (length, len(x)))
        ratios = (
            speedup(fit(*shape), fit(10 * length, rows, *others)),
            speedup(fit(*shape), fit(length, 10 * rows, *others)),
            speedup(short, long),
        )
        yield [label(shape), *(f"{ratio:.1f}" for ratio in ratios)]


def _share_right(shape: Sequence[int], rank: tuple[int, ...], **design: object) -> str:
    def is_right(seed: int) -> bool:
        generator = torch.Generator().manual_seed(seed)
        x = tfm.simulate(shape[0], shape[1:], rank, generator=generator, **design).x
        return tfm.validation_rank(x, generator=generator).rank == rank

    return f"{statistics.mean(map(is_right, _RANK_SEEDS)):.0%}"


def rank_rows() -> Iterator[list[str]]:
    for shape, rank in _RANK_DESIGNS:
        shares = _share_right(shape, rank, noise="independent"), _share_right(shape, rank)
        yield [label(shape), str(rank), *shares]


def factor_rows() -> Iterator[list[str]]:
    designs = {
        "independent noise": ({"noise": "independent"}, 0.0),
        "the paper's noise": ({}, 0.0),
        "the same, 30% missing": ({}, 0.3),
        "Student t, 3 degrees": ({"df": 3}, 0.0),
    }
    for name, (design, share) in designs.items():
        runs = [_factor_scores(seed, share, **design) for seed in _SEEDS]
        *ratios, by_step = zip(*runs, strict=True)
        coverage = torch.stack(by_step).mean(0)
        steps = f"{coverage.min():.0%} to {coverage.max():.0%}"
        yield [name, *map(mean_and_worst, ratios), f"{coverage.mean():.0%}", steps]


def _factor_scores(seed: int, share: float, **design: object) -> tuple[float, float, torch.Tensor]:
    generator = torch.Generator().manual_seed(seed)
    x = tfm.simulate(400, (12, 10), generator=generator, **design).x
    x[torch.rand(x.shape, generator=generator) < share] = torch.nan
    options = {"horizon": 6, "n_scored": 96, "level": 0.9}
    ours = tfm.backtest(x, tfm.hooi(x, 2, allow_missing=True), lags=5, **options)
    error, *simple = ours.rmse.values()
    ensemble = tfm.backtest(x, **options).rmse["torchtfm"]
    return error / min(simple), error / ensemble, ours.coverage_by_step


PARTS = {
    "error": (
        "Ratios of errors: mean (worst)",
        ["panel", "ours / simple", "ours / peer", '`"auto"` / ours', "in 90% interval", "by step"],
        error_rows,
    ),
    "cost": (
        "Time at ten times the size",
        ["shape", "fit, longer", "fit, wider", "forecast, longer"],
        cost_rows,
    ),
    "factor": (
        "Forecasts from a factor model",
        ["panel", "VAR / simple", "VAR / ensemble", "in 90% interval", "by step"],
        factor_rows,
    ),
    "rank": (
        "Runs in which `validation_rank` is right",
        ["shape", "rank", "independent noise", "the paper's noise"],
        rank_rows,
    ),
}


if __name__ == "__main__":
    run_parts(PARTS, "forecasts", __doc__, _SEEDS[0])
