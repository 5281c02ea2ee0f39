"""Splits the time of a fit among its kernels, and counts the work that each must do."""

from __future__ import annotations

import dataclasses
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
_FEW_SAMPLES = 4
_NAMES = {"moments": "means", "fibre_sum": "fibre sums", "mode_scatter": "condensing"}


@dataclasses.dataclass
class Cost:
    seconds: float = 0.0
    multiply_adds: float = 0.0
    bytes: float = 0.0


def _stage(op: str, arguments: tuple[Any, ...]) -> str:
    if op != "projected_scatter":
        return _NAMES.get(op, op)
    weights = arguments[2]
    if weights.shape[1] <= _FEW_SAMPLES:
        return "projections"
    # Apart, as sums by table do less arithmetic than the formula that is counted.
    return (
        "covariances of subsets" if torch.equal(weights, weights**2) else "covariances of resamples"
    )


def _multiply_adds(op: str, x: torch.Tensor, *rest: Any) -> float:
    """The fewest that the formula allows: one triangle of each symmetric result."""
    if op in ("eigenvalues", "eigenvectors"):
        return 2 / 3 * x.numel() * x.shape[-1]  # The reduction to tridiagonal form.
    if op == "mode_scatter":
        return x.numel() * (rest[1] + 1) / 2
    if op == "moments":
        return x.numel()
    samples, size = rest[1].shape[1], rest[2]
    products = x.shape[0] * x.shape[1] * size * (size + 1) / 2 if op == "projected_scatter" else 0
    return samples * (x.numel() + products)


def by_stage(fit: Callable[[], object]) -> dict[str, Cost]:
    costs: dict[str, Cost] = defaultdict(Cost)
    run, inside = _dispatch.run, 0.0

    def timed(op: str, *arguments: Any) -> Any:
        nonlocal inside
        results, start = [], time.perf_counter()
        elapsed = seconds(lambda: results.append(run(op, *arguments)))
        cost = costs[_stage(op, arguments)]
        cost.seconds += elapsed
        cost.multiply_adds += _multiply_adds(op, *arguments)
        cost.bytes += arguments[0].nbytes
        inside += time.perf_counter() - start  # With the counting, which is no part of a fit.
        return results[0]

    with mock.patch.object(_dispatch, "run", timed):
        total = seconds(fit)
    costs[OUTSIDE] = Cost(total - inside)
    return costs


def median_seconds(runs: list[dict[str, Cost]], stage: str) -> float:
    return statistics.median(run[stage].seconds for run in runs)
