"""Ranks, loadings and intervals under hard noise: 100 runs a cell, on seeds not used for tuning."""

from __future__ import annotations

import functools
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

import torchtfm as tfm
from benchmarks.measure import label, run_parts, seconds, speedup
from benchmarks.study.cells import SETTINGS, SIZES
from torchtfm._factor.loadings.diagnostics import unjudged

RUNS = 100
DESIGNS = [
    *[(100, (40, 40), (2, 2)), (200, (20, 15), (3, 2)), (150, (12, 15, 10), (2, 3, 1))],
    *[(120, (50, 18), (2, 3)), (250, (10, 14, 16), (2, 2, 2))],  # These two were not tuned on.
]
Rows = Iterator[list[str]]


def correlated(
    n_times: int, dims: Sequence[int], rank: Sequence[int], rho: float
) -> tfm.Simulation:
    options = {"noise": "neighbours", "correlation": rho, "loading_range": (-1, 1)}
    return tfm.simulate(n_times, dims, rank, **options)


def error(model: tfm.FactorModel, truth: tfm.Simulation) -> float:
    """In the worst mode."""
    return max(map(float, map(tfm.subspace_distance, model.loadings, truth.loadings)))


def runs(
    draw: Callable[[], tfm.Simulation], measure: Callable[[tfm.Simulation], list]
) -> np.ndarray:
    """(measures, runs)."""
    return np.array([measure(draw()) for _ in range(RUNS)], float).T


def paper(setting: str, size: Sequence[int]) -> Callable[[], tfm.Simulation]:
    return functools.partial(tfm.simulate_setting, setting, size[0], size[1:])


def _ranks_and_errors(truth: tfm.Simulation) -> list[float]:
    x, kinds = truth.x, ("diagonal", "auto")
    seed = int(torch.randint(1 << 31, ()))  # Both kinds of noise get the same start.
    models = [
        tfm.whitened(x, truth.rank, noise=kind, generator=torch.Generator().manual_seed(seed))
        for kind in kinds
    ]
    ranks = [tfm.contrast_rank(x, noise=kind).rank for kind in kinds]
    return [*(rank == truth.rank for rank in ranks), *(error(model, truth) for model in models)]


def correlated_rows() -> Rows:
    def measure(truth: tfm.Simulation) -> list[float]:
        is_right = tfm.bootstrap_rank(truth.x).rank == truth.rank
        found = _ranks_and_errors(truth)
        return [is_right, *found[:2], error(tfm.fit(truth.x, truth.rank), truth), *found[2:]]

    for (n_times, dims, rank), rho in itertools.product(DESIGNS, (0.3, 0.5, 0.6, 0.8)):
        found = runs(functools.partial(correlated, n_times, dims, rank, rho), measure)
        shares = [f"{share:.0%}" for share in found[:3].mean(1)]
        errors = [f"{value:.3f}" for value in np.median(found[3:], 1)]
        yield [f"{label((n_times, *dims))}, rank {rank}", str(rho), *shares, *errors]


def paper_rows() -> Rows:
    for size, setting in itertools.product(SIZES, SETTINGS):
        found = runs(paper(setting, size), _ranks_and_errors)
        diagonal, auto = np.median(found[2:], 1)
        yield [label(size), setting, f"{found[1].mean():.0%}", f"{auto / diagonal:.3f}"]


def time_rows() -> Rows:
    cells = {f"{label(size)}, {s}": paper(s, size) for size in SIZES for s in SETTINGS}
    for n_times, dims, rank in DESIGNS[:3]:
        name = f"{label((n_times, *dims))}, correlation 0.5"
        cells[name] = functools.partial(correlated, n_times, dims, rank, 0.5)
    for name, draw in cells.items():
        samples = [draw() for _ in range(7)]
        calls = (lambda t: tfm.whitened(t.x, t.rank)), (lambda t: tfm.contrast_rank(t.x))
        ratios = [
            [
                speedup(functools.partial(tfm.fit, t.x), functools.partial(call, t), 0)
                for t in samples
            ]
            for call in calls
        ]
        yield [name, *(f"{statistics.median(values):.1f}" for values in ratios)]


def _panel_noise(kind: str, n_times: int, size: int) -> torch.Tensor:
    if kind == "white":
        return torch.randn(n_times, size, dtype=torch.float64)
    if kind == "the paper's memory":
        noise = tfm.simulate(n_times, (size,), 1, noise="neighbours", correlation=0).noise
    else:
        noise, slopes = _panel_noise("white", n_times, size), 0.8 * torch.rand(size)
        for time in range(1, n_times):
            noise[time] = slopes * noise[time - 1] + (1 - slopes**2).sqrt() * noise[time]
    return noise * (0.5 + torch.rand(size))


PANEL_NOISES = ("white", "AR(1), from 0 to 0.8", "the paper's memory")


def panel_rows() -> Rows:
    def is_right(kind: str, truth: tfm.Simulation) -> list[bool]:
        x = truth.x - truth.noise + _panel_noise(kind, *truth.x.shape)
        return [tfm.fit(x).rank == truth.rank]

    for shape in [*itertools.product((50, 150, 500), (20, 200, 3000)), (120, 120), (70, 1500)]:
        draw = functools.partial(tfm.simulate, shape[0], shape[1:], 3, noise="independent")
        found = [runs(draw, functools.partial(is_right, kind)).mean() for kind in PANEL_NOISES]
        yield [label(shape), *(f"{share:.0%}" for share in found)]


def warning_rows() -> Rows:
    def measure(truth: tfm.Simulation) -> list[bool]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            model = tfm.fit(truth.x)
        has_warned = any("cannot be trusted" in str(warning.message) for warning in caught)
        return [error(model, truth) > 0.5, has_warned, not model.converged]

    cells = {setting: paper(setting, SIZES[0]) for setting in SETTINGS}
    for n_times, dims, rank in DESIGNS[:3]:
        name = f"{label((n_times, *dims))}, correlation 0.8"
        cells[name] = functools.partial(correlated, n_times, dims, rank, 0.8)
    for name, draw in cells.items():
        is_wrong, has_warned, is_unconverged = runs(draw, measure).astype(bool)
        pairs = (has_warned, is_wrong), (has_warned, ~is_wrong), (is_wrong, is_unconverged)
        yield [name, *(f"{(part & whole).sum()} of {whole.sum()}" for part, whole in pairs)]


def warning_time_rows() -> Rows:
    """The fits that look doubtful are the slow ones, so the median and the mean both count."""
    for setting in SETTINGS:
        ratios = []
        for truth in (paper(setting, SIZES[0])() for _ in range(RUNS)):
            with unjudged():
                bare = seconds(functools.partial(_seeded_fit, truth.x))
            ratios.append(seconds(functools.partial(_seeded_fit, truth.x)) / bare)
        yield [setting, f"{statistics.median(ratios):.1f}", f"{statistics.mean(ratios):.1f}"]


def _seeded_fit(x: torch.Tensor) -> None:
    tfm.fit(x, generator=torch.Generator().manual_seed(0))


def coverage(truth: tfm.Simulation, method: str) -> float:
    model, shares = tfm.fit(truth.x, truth.rank, method=method), []
    intervals = tfm.standard_errors(truth.x, model).interval(0.95)
    for (low, high), found, true in zip(intervals, model.loadings, truth.loadings, strict=True):
        target = true @ torch.linalg.lstsq(true, found).solution
        shares.append(((low <= target) & (target <= high)).double().mean().item())
    return statistics.mean(shares)


def coverage_rows() -> Rows:
    for size in [(100, 40, 40), (150, 30, 25), (300, 20, 45), (120, 16, 14, 10)]:
        cells = []
        for setting in SETTINGS:
            methods = "iterative_projection", "hooi"
            found = runs(paper(setting, size), lambda t, ms=methods: [coverage(t, m) for m in ms])
            cells.append(" / ".join(f"{100 * share:.1f}" for share in found.mean(1)))
        yield [label(size), *cells]


PARTS = {
    "correlated": (
        "Correlated rows: the share of right ranks, and the median loading error",
        [
            *("data", "correlation", "`bootstrap`", '`contrast`, `"diagonal"`', "`contrast`"),
            *("default", '`whitened`, `"diagonal"`', "`whitened`"),
        ],
        correlated_rows,
    ),
    "paper": (
        "The paper's cells",
        ["size", "setting", "`contrast` is right", '`whitened`: error over that of `"diagonal"`'],
        paper_rows,
    ),
    "time": ("Time over the default fit's", ["data", "`whitened`", "`contrast_rank`"], time_rows),
    "panel": ("Plain panels: the share of right ranks", ["shape", *PANEL_NOISES], panel_rows),
    "warning": (
        "The default fit: a run is wrong if its loading error is over 0.5",
        ["data", "wrong runs that warn", "other runs that warn", "unconverged runs that are wrong"],
        warning_rows,
    ),
    "warning_time": (
        "The default fit's time, over that with no second opinion",
        ["setting", "median", "mean"],
        warning_time_rows,
    ),
    "coverage": (
        "Percent of loadings within their 95% interval: default method / hooi",
        ["size", *SETTINGS],
        coverage_rows,
    ),
}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "max_rank|this fit cannot|the fit has not|the bootstrap rule")
    run_parts(PARTS, "noise", __doc__, seed=4100)
