"""A GPU kernel must earn its place: at first use it is checked against its twin, and timed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import map_tensors
from torchtfm._base.warning import BackendWarning, warn
from torchtfm.ops import _reference
from torchtfm.ops._agreement import agree, all_agree
from torchtfm.ops._arrays import OutOfReach
from torchtfm.ops._native import KernelError, Kernels

_FEW_MEMBERS = 64

TWINS: dict[str, Callable[..., Any]] = {}  # Of the kernels in csrc/teams.


class _Verdict(NamedTuple):
    is_right: bool
    speed: float | None  # As a multiple of the twin's, where both ran.
    note: str = ""

    def runs(self, even_if_slower: bool) -> bool:
        # A choice by the clock could differ from run to run, and with it the last bits.
        is_forced = even_if_slower or torch.are_deterministic_algorithms_enabled()
        return self.is_right and (is_forced or self.speed is None or self.speed >= 1)

    def reason(self, even_if_slower: bool) -> str:
        choice = "native" if self.runs(even_if_slower) else "reference"
        if self.speed is None:
            return f"{choice}: {self.note}"
        cure = "" if choice == "native" else '; use_backend("native") insists on it'
        return f"{choice}: the kernel ran at {self.speed:.2f}x the twin's speed{cure}"


class AutotunedKernels:
    """Runs a kernel only where it has given the twin's answer. Raises OutOfReach elsewhere."""

    def __init__(self, kernels: Kernels, synchronize: Callable[[], None]) -> None:
        self.name = kernels.name
        self.failure: str | None = None
        self.unchecked, self._synchronize = kernels, synchronize
        self._verdicts: dict[str, _Verdict] = {}

    def serves(self, op: str, *arguments: Any, even_if_slower: bool = False) -> bool:
        if self.failure or not arguments[0].numel():
            return False
        key = _size_class(op, arguments)
        if key not in self._verdicts:
            try:
                with torch.no_grad():
                    self._verdicts[key] = self._autotune(op, arguments)
            except OutOfReach:
                self._verdicts[key] = _Verdict(False, None, "the kernels leave this to the twin")
            except KernelError as error:
                self._retire(error)
                return False
            except _TwinError:  # The data may be at fault, so later calls are checked anew.
                return False
        return self._verdicts[key].runs(even_if_slower)

    def run(self, op: str, *arguments: Any, even_if_slower: bool = False) -> Any:
        if self.serves(op, *arguments, even_if_slower=even_if_slower):
            try:
                return self.unchecked.run(op, *arguments)
            except KernelError as error:
                self._retire(error)
        raise OutOfReach

    def choices(self, even_if_slower: bool = False) -> dict[str, str]:
        return {key: verdict.reason(even_if_slower) for key, verdict in [*self._verdicts.items()]}

    def _retire(self, error: KernelError) -> None:
        self.failure = f"{error}. Please report it, with the output of `python -m torchtfm bench`"
        warn(BackendWarning, f"torchtfm uses PyTorch on {self.name}: {self.failure}")

    def _autotune(self, op: str, arguments: tuple[Any, ...]) -> _Verdict:
        if op in TWINS:
            return self._autotune_on_copies(op, arguments)
        ours, our_time = self._timed(lambda: self.unchecked.run(op, *arguments))
        try:
            twins, twin_time = self._timed(lambda: _run_twin(op, arguments))
            verdict = _Verdict(True, twin_time / our_time)
        except _TwinError as error:  # As when it runs out of memory.
            arguments, ours = map_tensors(lambda part: part[:_FEW_MEMBERS], (arguments, ours))
            twins = _run_twin(op, arguments)
            verdict = _Verdict(True, None, f"checked on a part, as the twin failed ({error})")
        if not agree(op, arguments, ours, twins):
            raise KernelError(f"the {op} kernel and its twin disagree")
        return verdict

    def _autotune_on_copies(self, op: str, arguments: tuple[Any, ...]) -> _Verdict:
        """These may work in place, so what becomes of their arguments is compared too."""

        def on_copies(run: Callable[[tuple[Any, ...]], Tensor]) -> list[Tensor]:
            copies = map_tensors(Tensor.clone, arguments)
            return [run(copies), *(one for one in copies if isinstance(one, Tensor))]

        ours, our_time = self._timed(lambda: on_copies(lambda a: self.unchecked.run(op, *a)))
        twins, twin_time = self._timed(lambda: on_copies(lambda a: _run_twin(op, a)))
        if not all_agree(ours, twins):
            raise KernelError(f"the {op} kernel and its twin disagree")
        return _Verdict(True, twin_time / our_time)

    def _timed(self, call: Callable[[], Any]) -> tuple[Any, float]:
        call()  # The first call loads code and fills the allocator.
        self._synchronize()
        start = time.perf_counter()
        result = call()
        self._synchronize()
        return result, time.perf_counter() - start


class _TwinError(Exception):
    """The twin gave no answer to compare with."""


def _run_twin(op: str, arguments: tuple[Any, ...]) -> Any:
    try:
        return (TWINS.get(op) or getattr(_reference, op))(*arguments)
    except RuntimeError as error:
        raise _TwinError(str(error).partition("\n")[0]) from error


def _size_class(op: str, arguments: tuple[Any, ...]) -> str:
    """Calls alike in size share a verdict: the winner on a small one says little of a large one."""
    first = arguments[0]
    if op in ("eigenvalues", "eigenvectors"):  # Their reach ends at an exact order and count.
        count = f"{arguments[1]} of " if op == "eigenvectors" else ""
        size = f"{count}order {first.shape[-1]}, {_bound(len(first))} matrices"
    elif op in TWINS:
        size = f"{_bound(first.numel())} elements"
    else:
        is_weighted = op in ("fibre_sum", "projected_scatter")
        samples = arguments[2].shape[1] if is_weighted else len(first)
        size = f"{_bound(first.numel())} elements and {_bound(samples)} samples"
    return f"{op}, {first.dtype}, {size}"


def _bound(count: int) -> str:
    return f"under 8^{(count.bit_length() + 2) // 3}"
