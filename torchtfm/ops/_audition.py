"""A GPU kernel must earn its place: at first use it is checked against its twin, and timed."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtfm.ops import _reference
from torchtfm.ops._native import KernelError, Kernels, OutOfReach


class _Verdict(NamedTuple):
    is_faster: bool
    reason: str


class AuditionedKernels:
    """Runs a kernel only where it has given the twin's answer. Raises OutOfReach elsewhere."""

    def __init__(self, kernels: Kernels, synchronize: Callable[[], None]) -> None:
        self.name = kernels.name
        self.failure: str | None = None
        self._kernels, self._synchronize = kernels, synchronize
        self._verdicts: dict[tuple[str, str, int, int], _Verdict] = {}

    def run(self, op: str, *arguments: Any, even_if_slower: bool = False) -> Any:
        if self.failure:
            raise OutOfReach
        key = _size_class(op, arguments)
        try:
            if key not in self._verdicts:
                self._verdicts[key] = self._audition(op, arguments)
            if even_if_slower or self._verdicts[key].is_faster:
                return self._kernels.run(op, *arguments)
        except KernelError as error:
            self.failure = str(error)
            warnings.warn(f"torchtfm uses PyTorch on {self.name}: {error}", stacklevel=2)
        raise OutOfReach

    def choices(self) -> dict[str, str]:
        return {
            f"{op}, {dtype}, under 8^{size} elements and 8^{samples} samples": verdict.reason
            for (op, dtype, size, samples), verdict in self._verdicts.items()
        }

    def _audition(self, op: str, arguments: tuple[Any, ...]) -> _Verdict:
        ours, our_time = self._timed(lambda: self._kernels.run(op, *arguments))
        twins, twin_time = self._timed(lambda: getattr(_reference, op)(*arguments))
        if not _agree(_comparable(op, arguments[0], ours), _comparable(op, arguments[0], twins)):
            raise KernelError(f"the {op} kernel and its twin disagree")
        ratio = twin_time / our_time
        choice = "native" if ratio >= 1 else "reference"
        return _Verdict(ratio >= 1, f"{choice}: the kernel ran at {ratio:.2f}x the twin's speed")

    def _timed(self, call: Callable[[], Any]) -> tuple[Any, float]:
        call()  # The first call loads code and fills the allocator.
        self._synchronize()
        start = time.perf_counter()
        result = call()
        self._synchronize()
        return result, time.perf_counter() - start


def _size_class(op: str, arguments: tuple[Any, ...]) -> tuple[str, str, int, int]:
    """Calls alike in size share a verdict: the winner on a small one says little of a large one."""
    first = arguments[0]
    samples = arguments[2].shape[1] if op in ("fibre_sum", "projected_scatter") else len(first)
    return (
        op,
        str(first.dtype),
        (first.numel().bit_length() + 2) // 3,
        (samples.bit_length() + 2) // 3,
    )


def _comparable(op: str, first: Tensor, result: Any) -> list[Tensor]:
    """The parts of a result that two correct methods share."""
    if op == "moments":
        return [part.where(result[0].isfinite(), 0) for part in result]
    if op == "eigenvectors":  # Tied eigenvalues leave the vectors themselves free.
        return [result.mT @ first @ result, result.mT @ result]
    return [result]


def _agree(ours: list[Tensor], twins: list[Tensor]) -> bool:
    for our, twin in zip(ours, twins, strict=True):
        our, twin = (part.nan_to_num(0, 0, 0) for part in (our, twin))
        if (our - twin).abs().max() > torch.finfo(twin.dtype).eps ** 0.4 * twin.abs().max():
            return False
    return True
