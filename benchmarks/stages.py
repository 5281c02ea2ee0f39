"""Splits the time of a call among its kernels, and counts the work that each must do."""

from __future__ import annotations

import dataclasses
import functools
import math
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch

from benchmarks import limits
from benchmarks.measure import seconds
from torchtfm.ops import _dispatch, _teams

OUTSIDE = "Python, draws and checks"
_ENTRIES = ("run", "run_fused")
_FOURIER = ("rfft", "irfft")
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
    **dict.fromkeys(["mark_smallest", "weigh_draws", "are_calm"], OUTSIDE),
    **dict.fromkeys(["har_products", "har_columns", "har_residuals"], "autoregressions"),
    **dict.fromkeys(["interpolated", "seasonal_profile"], "seasons and lines"),
    **dict.fromkeys(["packing", "departures", "breaches", "pauses"], "screening"),
    **dict.fromkeys(["moving_sums", "recursion"], "filters"),
    **dict.fromkeys(["next_direction", "conjugate_step"], "conjugate gradients"),
    **dict.fromkeys(_FOURIER, "Fourier transforms"),
    "pooled_rounds": "pooling",
    **dict.fromkeys(["kronecker_product", "change_basis"], "changes of basis"),
    "band_filter": "filters by band",
    "training_steps": "training the network",
}


@dataclasses.dataclass
class Cost:
    seconds: float = 0.0
    multiply_adds: float = 0.0
    bytes: float = 0.0
    is_single: bool = False  # In float32, where the peak is twice that in float64.

    def share_of_limit(self, elapsed: float, peak: float, bandwidth: float) -> str:
        """At that peak in float64."""
        rate = 2 * peak if self.is_single else peak
        floors = {"arithmetic": self.multiply_adds / rate, "memory": self.bytes / bandwidth}
        limit = max(floors, key=floors.__getitem__)
        return f"{floors[limit] / elapsed:.0%} of {limit}" if floors[limit] else ""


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
    if op == "change_basis":
        return 0 if rest[0] is None else x.numel() * len(rest[0])
    if op == "moments":
        return x.numel()
    size = rest[2] if op in ("fibre_sum", "projected_scatter") else x.shape[rest[2] + 2]
    products = 0 if op == "fibre_sum" else x.shape[1] * size * (size + 1) / 2
    reduction = 2 / 3 * size**3 if op in ("sum_of_best", "resample_vote") else 0
    return rest[1].shape[-2] * (x.numel() + len(x) * (products + reduction))


def _team_multiply_adds(op: str, x: torch.Tensor, *rest: Any) -> float:
    """Zero for those that only stream their arrays."""
    if op in ("har_products", "har_residuals"):
        width = len(rest[0].lags) + len(rest[0].windows) + 1
        return x.numel() * width if op == "har_residuals" else len(x) * rest[1] * width**2 / 2
    if op == "pooled_rounds":  # A Cholesky factor and an inverse for each series and round.
        return rest[1] * x.numel() * x.shape[-1] / 2
    if op == "moving_sums":
        return x.numel() * max(rest[1])
    if op == "kronecker_product":
        return x.numel() * sum(rest[1])
    if op == "band_filter":
        return 2 * rest[2].numel() * sum(rest[2].shape[1:])
    if op == "training_steps":  # Forward, and two products backward.
        (_, inputs, width), rows = rest[0].first.shape, rest[3]
        return rows.numel() * width * (2 * inputs + 3 * width)
    return 0


def _cost(op: str, arguments: tuple[Any, ...], result: Any) -> Cost:
    first = arguments[0]
    if op in _FOURIER or op in _teams.CALLS:
        arrays = {id(one): one for one in (*arguments, result) if isinstance(one, torch.Tensor)}
        moved, real = sum(one.nbytes for one in arrays.values()), first if op == "rfft" else result
        if op in _FOURIER:  # By the usual count of 2.5 n log2 n operations.
            return Cost(0, 1.25 * real.numel() * math.log2(real.shape[-1]), moved, True)
        return Cost(0, _team_multiply_adds(op, *arguments), moved, first.dtype != torch.float64)
    is_screened = op == "rough_scatter" or (op == "resample_vote" and arguments[-1] is not None)
    passes = result[2] if op == "halving_run" else 1  # A run that fails counts for nothing.
    copies = 2 if op == "change_basis" else passes  # It writes as much as it reads.
    work = passes * _multiply_adds(op, *arguments), copies * first.nbytes
    return Cost(0, *work, is_screened or first.dtype == torch.float32)


def by_stage(call: Callable[[], object]) -> dict[str, Cost]:
    """A small fit is one call of a kernel, so here its stages are called one at a time."""
    costs: dict[str, Cost] = defaultdict(Cost)
    inside, is_timing = 0.0, False

    def timed(op: str, run: Callable[[], Any], arguments: tuple[Any, ...]) -> Any:
        nonlocal inside, is_timing
        if is_timing or _NAMES.get(op) == OUTSIDE:  # A fused step's twin calls other kernels.
            return run()
        results, start, is_timing = [], time.perf_counter(), True
        elapsed = seconds(lambda: results.append(run()))
        own, is_timing = _cost(op, arguments, results[0]), False
        cost = costs[_NAMES.get(op, op) + (", float32" if own.is_single else "")]
        cost.is_single = own.is_single
        cost.seconds += elapsed
        cost.multiply_adds += own.multiply_adds
        cost.bytes += own.bytes
        inside += time.perf_counter() - start  # With the counting, which is no part of the call.
        return results[0]

    def kernel(run: Callable[..., Any], step: Any, *arguments: Any) -> Any:
        if (op := getattr(step, "__name__", step)) == "default_run":
            return None
        return timed(op, lambda: run(step, *arguments), arguments)

    def fourier(op: str, run: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        return timed(op, lambda: run(*arguments, **options), arguments)

    kernels = {name: functools.partial(kernel, getattr(_dispatch, name)) for name in _ENTRIES}
    transforms = {op: functools.partial(fourier, op, getattr(torch.fft, op)) for op in _FOURIER}
    with mock.patch.multiple(_dispatch, **kernels), mock.patch.multiple(torch.fft, **transforms):
        total = seconds(call)
    costs[OUTSIDE] = Cost(total - inside)
    return costs


def profile_rows(call: Callable[[], object], tile: torch.Tensor) -> Iterator[list[str]]:
    """The stages that take a hundredth of a long call. `tile` is the size of its usual array."""
    costs = by_stage(call)
    costs["PyTorch's other operations, and Python"] = costs.pop(OUTSIDE)
    peak, bandwidth = limits.multiply_adds_per_second(tile.double()), limits.bytes_per_second(tile)
    total = sum(cost.seconds for cost in costs.values())
    for stage, cost in sorted(costs.items(), key=lambda item: -item[1].seconds):
        if cost.seconds > total / 100:
            share = cost.share_of_limit(cost.seconds, peak, bandwidth)
            yield [stage.removesuffix(", float32"), f"{cost.seconds / total:.0%}", share]
    yield ["limits", "", f"{peak / 1e9:.0f} G multiply-adds/s, {bandwidth / 1e9:.0f} GB/s"]


def median_seconds(runs: list[dict[str, Cost]], stage: str) -> float:
    return statistics.median(run[stage].seconds for run in runs)
