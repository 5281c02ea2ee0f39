"""Measures `state_space`: nowcasts of real data, speed, scale, bands and wild times.

The parts "euro", "fred", "speed" and "real" read the folder that TORCHTFM_DATA names.
"""

from __future__ import annotations

import functools
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import label, run_parts, seconds
from benchmarks.memory import in_new_process, peak_memory
from benchmarks.tasks import nowcasts
from benchmarks.tasks.economy import SLOW, WILD_KINDS, Economy, economy

FIRST_SEED, RUNS = 70_000, 200  # The defaults were tuned on seeds under 1000.
# None of these was looked at when the start was chosen.
FRED_TARGETS = "IPMANSICS", "IPBUSEQ", "MANEMP", "CE16OV", "RPI", "PCEPI"
STRUCTURES = "auto", "kronecker", "free"
DESIGNS = [
    (180, (30,), (2,), {}),
    (120, (6, 8), (1, 2), {}),
    (240, (10, 12), (2, 2), {}),
    (240, (10, 12), (2, 2), {"kronecker": False}),
    (150, (8, 10), (2, 3), {"missing": 0.4}),
    (180, (8, 10), (2, 2), {"noise": 0.1}),
    (180, (4, 5, 6), (2, 1, 2), {}),
]


def _folder() -> Path:
    if "TORCHTFM_DATA" not in os.environ:
        raise SystemExit("set TORCHTFM_DATA to the folder of the files in docs/benchmarks/data.md")
    return Path(os.environ["TORCHTFM_DATA"])


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _from_plain_components(task: nowcasts.Task, rank: int) -> Any:
    """The errors if the start scales no series."""
    alike = lambda values, data: torch.ones_like(data.counts)  # noqa: E731
    with mock.patch("torchtfm._factor.state_space.start.relevance", alike):
        return nowcasts.errors_of(nowcasts.nowcaster(rank), task)


def euro_area() -> Iterator[Sequence[object]]:
    task, found = nowcasts.euro_area(_folder()), {}
    for rank in (1, 2, 3, 4):
        found[f"`state_space`, rank {rank}"] = nowcasts.errors_of(nowcasts.nowcaster(rank), task)
    found["rank 2, from plain components"] = _from_plain_components(task, 2)
    rivals = {
        **{f"DynamicFactorMQ, rank {rank}": nowcasts.statsmodels(rank) for rank in (2, 3)},
        "`impute(x)`, with no model": lambda x: lambda vintage: tfm.impute(vintage)[-1, -1],
        "AR(1)": nowcasts.autoregression,
        "the mean": nowcasts.mean,
    }
    found |= {name: nowcasts.errors_of(fit, task) for name, fit in rivals.items()}
    truth = task.x[task.first :: 3, -1]
    for name, errors in found.items():
        yield (
            name,
            f"{_rms(errors):.3f}",
            f"{_rms(errors[:28]):.3f}",
            f"{(truth[32] + errors[32]):.2f}",
        )


def fred_md() -> Iterator[Sequence[object]]:
    for name in FRED_TARGETS:
        task = nowcasts.fred_md(_folder(), name)
        fits = nowcasts.mean, nowcasts.statsmodels(2, maxiter=50), nowcasts.autoregression
        base, *rivals = (nowcasts.errors_of(fit, task) for fit in fits)
        ours = nowcasts.errors_of(nowcasts.nowcaster(2), task), _from_plain_components(task, 2)
        yield name, *(f"{_rms(errors) / _rms(base):.2f}" for errors in (*ours, *rivals))


def speed() -> Iterator[Sequence[object]]:
    """Our count leaves out the sweeps that make our start, and our time does not."""
    task = nowcasts.euro_area(_folder())
    for sweeps in (10, 25, 50):
        ours = nowcasts.nowcaster(2, max_iter=sweeps, tol=0)
        theirs = nowcasts.statsmodels(2, maxiter=sweeps, tolerance=0, llf_decrease_action="ignore")

        def fits(fit: nowcasts.Fit) -> object:
            return list(map(fit, task.fitted()))

        whole, row = functools.partial(nowcasts.errors_of, task=task), [str(sweeps)]
        for run, backend in [(fits, "native"), (whole, "native"), (fits, "reference")]:
            with tfm.use_backend(backend):
                ratios = [_rested(run, theirs) / _rested(run, ours) for _ in range(5)]
            row.append(f"{statistics.median(ratios):.0f}")
        yield row


def _rested(run: Callable[[nowcasts.Fit], object], fit: nowcasts.Fit) -> float:
    """Seconds. NumPy's threads spin for a tenth of one after their work, and would slow torch's."""
    time.sleep(0.3)
    return seconds(lambda: run(fit))


def _cost(n_times: int, dims: tuple[int, int]) -> tuple[float, float]:
    """Of ten sweeps under each structure. Made a time at a time, so that the fit sets the peak."""
    torch.manual_seed(FIRST_SEED)
    (a, b), factors = (torch.randn(size, 3) for size in dims), torch.zeros(3, 3)
    x = torch.empty(n_times, *dims, dtype=torch.float64)
    for month, cells in enumerate(x):
        factors = 0.6 * factors + torch.randn(3, 3) / 4
        cells.copy_(a @ factors @ b.T + torch.randn(dims))
        cells[torch.rand(dims) < 0.2] = torch.nan
        cells[:, -1] *= 1 if month % 3 == 2 else torch.nan
    fit = functools.partial(tfm.state_space, x, 3, aggregated=SLOW, max_iter=10, tol=0)
    return min(seconds(fit) for _ in range(2)), peak_memory()


def scale() -> Iterator[Sequence[object]]:
    shapes = [(500, (100, 100)), (5000, (100, 100)), (500, (316, 316))]
    costs = [in_new_process(_cost, *shape) for shape in shapes]
    for (n_times, dims), (elapsed, peak) in zip(shapes, costs, strict=True):
        yield label((n_times, *dims)), f"{elapsed / costs[0][0]:.1f}", f"{peak:.0f}"


def _named(design: tuple[Any, ...]) -> str:
    n_times, dims, rank, options = design
    details = "".join(f", {name}={value}" for name, value in options.items())
    return f"{label((n_times, *dims))}, rank {label(rank)}{details}"


def bands() -> Iterator[Sequence[object]]:
    for design in DESIGNS:
        (n_times, dims, rank, options), hits = design, []
        runs = RUNS if len(dims) > 1 else 6 * RUNS  # A plain panel has only one slow series.
        for seed in range(FIRST_SEED, FIRST_SEED + runs):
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
                for name in STRUCTURES
            ]
            chosen += models[0].structure == "kronecker"
            squares.append([_later_squares(world, model, n_times)[0] for model in models])
        errors = torch.tensor(squares).mean(0).sqrt()
        yield _named(design), f"{chosen / len(squares):.0%}", *(f"{e:.3f}" for e in errors)


def real_structures() -> Iterator[Sequence[object]]:
    """Fitted on three quarters of the times. A fifth of the later cells is hidden and filled."""
    countries = np.diff(np.load(_folder() / "gvar_macro.npz")["x"], axis=0)
    portfolios = np.load(_folder() / "fama_french_paper.npz")["value"]
    for name, x in [("Changes by country and variable", countries), ("Portfolios", portfolios)]:
        first, is_hidden = len(x) * 3 // 4, np.random.default_rng(0).random(x.shape) < 0.2
        is_hidden[:first], gappy = False, x.copy()
        gappy[is_hidden], spreads = np.nan, np.ma.masked_invalid(x[:first]).std(0).filled(np.nan)
        for rank in [(1, 2), (2, 2), (3, 3)]:
            models = [tfm.state_space(x[:first], rank, loadings=one) for one in STRUCTURES]
            errors = ((tfm.impute(gappy, model).numpy() - x) / spreads for model in models)
            sizes = (f"{_rms(one[is_hidden & np.isfinite(one)]):.3f}" for one in errors)
            yield f"{name}, rank {label(rank)}", models[0].structure, *sizes


def _later_squares(
    world: Economy, model: tfm.StateSpace, first: int, gaps: slice = slice(0)
) -> Any:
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
    "euro": ("RMSE of euro-area GDP growth", ["method", "all", "to 2007", "2009Q1"], euro_area),
    "fred": (
        "RMSE at rank 2, over that of the mean",
        ["target", "`state_space`", "from plain components", "DynamicFactorMQ", "AR(1)"],
        fred_md,
    ),
    "speed": (
        "Times as fast as DynamicFactorMQ",
        ["sweeps", "the three fits", "with the 34 nowcasts", "fits in plain PyTorch"],
        speed,
    ),
    "scale": ("Scale, at rank 3 x 3", ["shape", "relative time", "peak, MiB"], scale),
    "bands": (
        "Percent within the 90% band",
        ["data", "this quarter", "late months", "next quarter", "month 1", "month 6"],
        bands,
    ),
    "structure": (
        "RMSE of later nowcasts, in standard deviations",
        ["data", "auto takes Kronecker", *STRUCTURES],
        structures,
    ),
    "real": (
        "RMSE of later fills, in standard deviations",
        ["data", "auto takes", *STRUCTURES],
        real_structures,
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
