"""Splits the time of a fit among its kernels, and counts the work that each must do."""

from __future__ import annotations

import dataclasses
import statistics
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch

from benchmarks.measure import seconds
from torchtfm.ops import _dispatch

OUTSIDE = "Python, draws and checks"
_FEW_SAMPLES = 4


@dataclasses.dataclass
class Cost:
    seconds: float = 0.0
    multiply_adds: float = 0.0
    bytes: float = 0.0


def _stage(op: str, arguments: tuple[Any, ...]) -> str:
    if op == "projected_scatter":
        return "projections" if arguments[2].shape[1] <= _FEW_SAMPLES else "fused covariances"
    return {"moments": "means", "fibre_sum": "fibre sums", "mode_scatter": "condensing"}.get(op, op)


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


def _one_run(fit: Callable[[], object]) -> dict[str, Cost]:
    costs: dict[str, Cost] = defaultdict(Cost)
    run, calls = _dispatch.run, []

    def timed(op: str, *arguments: Any) -> Any:
        results = []
        elapsed = seconds(lambda: results.append(run(op, *arguments)))
        calls.append(
            (_stage(op, arguments), elapsed, _multiply_adds(op, *arguments), arguments[0].nbytes)
        )
        return results[0]

    with mock.patch.object(_dispatch, "run", timed):
        total = seconds(fit)
    for stage, elapsed, multiply_adds, size in calls:
        costs[stage].seconds += elapsed
        costs[stage].multiply_adds += multiply_adds
        costs[stage].bytes += size
    costs[OUTSIDE].seconds = total - sum(call[1] for call in calls)
    return costs


def by_stage(fit: Callable[[], object], repeats: int) -> dict[str, Cost]:
    """Each stage's median time. `fit` must make the same draws every time."""
    runs = [_one_run(fit) for _ in range(repeats + 1)][1:]
    return {
        stage: dataclasses.replace(cost, seconds=statistics.median(r[stage].seconds for r in runs))
        for stage, cost in runs[0].items()
    }
