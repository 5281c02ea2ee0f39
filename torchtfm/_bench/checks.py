"""Compares a device's kernels with their twins, which run on the CPU in float64."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtfm.ops import _reference
from torchtfm.ops._native import KernelError, Kernels

# (batch, times, dims, samples). They lie on both sides of the edges of the kernels' tiles.
_SERIES = [(2, 7, (5, 3), 1), (1, 33, (31, 4), 5), (2, 65, (3, 33, 5), 4), (1, 130, (65, 17), 67)]
_ORDERS = [2, 33, 64, 97, 256]
_ROUNDINGS = 300  # The error allowed, over the result's size and the dtype's resolution.


class Finding(NamedTuple):
    op: str
    dtype: torch.dtype
    error: float  # The worst, as a share of the result's size.
    fault: str | None


def check_kernels(kernels: Kernels, device: torch.device, quick: bool) -> Iterator[Finding]:
    for dtype in (torch.float32, torch.float64):
        cases: dict[str, list[tuple[Any, ...]]] = {}
        for op, *arguments in _cases(dtype, 2 if quick else None):
            cases.setdefault(op, []).append(tuple(arguments))
        for op, calls in cases.items():
            try:
                results = [_compare(kernels, device, op, arguments) for arguments in calls]
            except KernelError as failure:
                yield Finding(op, dtype, math.nan, str(failure))
                continue
            error = max(error for error, _ in results)
            fault = None if all(repeats for _, repeats in results) else "two runs differ"
            is_wrong = error > _ROUNDINGS * torch.finfo(dtype).eps
            yield Finding(op, dtype, error, "it disagrees with its twin" if is_wrong else fault)


def _cases(dtype: torch.dtype, count: int | None) -> Iterator[tuple[Any, ...]]:
    for members, times, dims, samples in _SERIES[:count]:
        x = torch.randn(members, times, *dims, dtype=dtype)
        yield "moments", x
        for mode, size in enumerate(dims):
            weights = torch.randn(members, samples, math.prod(dims) // size, dtype=dtype)
            for op in ("fibre_sum", "projected_scatter"):
                yield op, x, x[:, 0] / 2, weights, size, math.prod(dims[mode + 1 :])
    for order in _ORDERS[:count]:
        # Halving eigenvalues lie apart, so that the leading vectors are well defined.
        basis = torch.linalg.qr(torch.randn(3, order, order, dtype=dtype))[0]
        matrices = basis * (0.5 ** torch.arange(order) + 0.01) @ basis.mT
        yield "eigenvalues", matrices, min(order, 12), 1
        yield "eigenvectors", matrices, 2


def _compare(
    kernels: Kernels, device: torch.device, op: str, arguments: tuple[Any, ...]
) -> tuple[float, bool]:
    """The error, and whether a second run gives the same bits."""

    def comparable(result: Tensor | tuple[Tensor, ...]) -> Tensor:
        whole = (torch.stack(result) if isinstance(result, tuple) else result).cpu().double()
        return whole @ whole.mT if op == "eigenvectors" else whole  # A tie can settle a sign.

    def converted(target: Any) -> list[Any]:
        return [value.to(target) if isinstance(value, Tensor) else value for value in arguments]

    ours, again = (comparable(kernels.run(op, *converted(device))) for _ in range(2))
    twins = comparable(getattr(_reference, op)(*converted(torch.float64)))
    error = (ours - twins).abs().nan_to_num(math.inf).max() / twins.abs().max()
    return float(error), torch.equal(ours, again)
