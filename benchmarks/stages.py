"""Splits the time of a fit among its kernels, and counts the work that each must do."""

from __future__ import annotations

import dataclasses
import functools
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from benchmarks.measure import seconds
from torchtfm.ops import _dispatch

OUTSIDE = "Python, draws and checks"
_ENTRIES = ("run", "run_fused")
_NAMES = {
    "moments": "means",
    "condensed_rows": "condensing",
    "fibre_sum": "sums over shared subsets",
    "rough_scatter": "covariances of subsets",
    "projected_scatter": "covariances, by batches",
    "sum_of_best": "best subsets",
    "resample_vote": "resamples",
    "directional_scatters": "projections",
    "halving_run": "projections",
    "next_directions": "eigenvectors",
    **dict.fromkeys(["mark_smallest", "weigh_draws"], OUTSIDE),
}


@dataclasses.dataclass
class Cost:
    seconds: float = 0.0
    multiply_adds: float = 0.0
    bytes: float = 0.0
    is_single: bool = False  # In float32, where the peak is twice that in float64.


def _multiply_adds(op: str, x: torch.Tensor, *rest: Any) -> float:
    """The fewest that the formula allows: one triangle of each symmetric result."""
    if op == "next_directions":
        return 2 / 3 * len(x) * sum(matrix.shape[-1] ** 3 for matrix in rest[0])
    if op == "directional_scatters":
        return 2 * x.numel() + x.shape[1] * sum(size * (size + 1) / 2 for size in x.shape[2:])
    if op == "halving_run":  # One step.
        return _multiply_adds("directional_scatters", x) + 2 / 3 * sum(d**3 for d in x.shape[2:])
    if op in ("eigenvalues", "eigenvectors"):
        return 2 / 3 * x.numel() * x.shape[-1]  # The reduction to tridiagonal form.
    if op == "condensed_rows":
        return x.numel() * (rest[0].numel() + 1) / 2 + rest[0].numel() ** 3 / 6
    if op == "mode_scatter":
        return x.numel() * (rest[1] + 1) / 2
    if op == "moments":
        return x.numel()
    size = rest[2] if op in ("fibre_sum", "projected_scatter") else x.shape[rest[2] + 2]
    products = 0 if op == "fibre_sum" else x.shape[1] * size * (size + 1) / 2
    reduction = 2 / 3 * size**3 if op in ("sum_of_best", "resample_vote") else 0
    return rest[1].shape[-2] * (x.numel() + len(x) * (products + reduction))


def _is_single(op: str, arguments: tuple[Any, ...]) -> bool:
    is_screened = op == "rough_scatter" or (op == "resample_vote" and arguments[-1] is not None)
    return is_screened or arguments[0].dtype == torch.float32


def by_stage(fit: Callable[[], object]) -> dict[str, Cost]:
    costs: dict[str, Cost] = defaultdict(Cost)
    inside, is_timing = 0.0, False

    def timed(run: Callable[..., Any], step: Any, *arguments: Any) -> Any:
        nonlocal inside, is_timing
        op = getattr(step, "__name__", step)
        if is_timing or _NAMES.get(op) == OUTSIDE:  # A fused step's twin calls other kernels.
            return run(step, *arguments)
        results, start, is_timing = [], time.perf_counter(), True
        elapsed = seconds(lambda: results.append(run(step, *arguments)))
        is_single, is_timing = _is_single(op, arguments), False
        cost = costs[_NAMES.get(op, op) + (", float32" if is_single else "")]
        cost.is_single = is_single
        cost.seconds += elapsed
        passes = results[0][2] if op == "halving_run" else 1  # A run that fails counts for nothing.
        cost.multiply_adds += passes * _multiply_adds(op, *arguments)
        cost.bytes += passes * arguments[0].nbytes
        inside += time.perf_counter() - start  # With the counting, which is no part of a fit.
        return results[0]

    timers = {name: functools.partial(timed, getattr(_dispatch, name)) for name in _ENTRIES}
    with mock.patch.multiple(_dispatch, **timers):
        total = seconds(fit)
    costs[OUTSIDE] = Cost(total - inside)
    return costs


def median_seconds(runs: list[dict[str, Cost]], stage: str) -> float:
    return statistics.median(run[stage].seconds for run in runs)
