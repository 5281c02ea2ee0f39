"""Calls into a native library. Only this module, `_cpu` and `_teams` pass a pointer."""

from __future__ import annotations

import ctypes
import functools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtfm.ops import _library, _smoothing, _teams
from torchtfm.ops._arrays import OutOfReach, dense

DTYPE_CODES = {torch.float32: 0, torch.float64: 1}
_MOST_STRETCHES = 16
_LARGEST_MODE_SCATTER = 1024  # Past it, each thread's own matrix leaves the cache, and BLAS wins.


class KernelError(RuntimeError):
    """A kernel could not be launched."""


class Kernels:
    """The kernels of one library on one target: an instruction set, or a GPU's index."""

    def __init__(
        self, library: ctypes.CDLL, target: int, stream: Callable[[], int] | None = None
    ) -> None:
        self._library, self._target, self._stream = library, target, stream
        name = library.tfm_target_name(target)
        if name is None:
            raise OutOfReach
        self.name: str = name.decode()

    def run(self, op: str, *arguments: Any) -> Any:
        first = arguments[0]
        if first.dtype not in DTYPE_CODES or not first.numel():
            raise OutOfReach
        if call := _teams.CALLS.get(op) or _smoothing.CALLS.get(op):
            return call(functools.partial(self._launch, op, first), *arguments)
        return getattr(self, _method_name(op))(first.contiguous(), *arguments[1:])

    def _launch(self, op: str, like: Tensor, *arguments: Any) -> None:
        words = _teams.packed(arguments)
        self._call("tfm_run_teams", like, op.encode(), words, len(words))

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        members, times, *dims = x.shape
        mean, spread = x.new_empty((members, *dims)), x.new_empty((members, *dims))
        sizes = members, times, math.prod(dims)
        self._call("tfm_moments", x, x.data_ptr(), *sizes, mean.data_ptr(), spread.data_ptr())
        return mean, spread

    def _fibre_sum(self, x: Tensor, center: Tensor, weights: Tensor, *view: int) -> Tensor:
        return self._hot_loop("tfm_fibre_sum", x, center, weights, view, x.shape[1])

    def _projected_scatter(self, x: Tensor, center: Tensor, weights: Tensor, *view: int) -> Tensor:
        return self._hot_loop("tfm_projected_scatter", x, center, weights, view, view[0])

    def _mode_scatter(self, x: Tensor, center: Tensor, *view: int) -> Tensor:
        if view[0] > _LARGEST_MODE_SCATTER and x.is_cpu:
            raise OutOfReach
        members, stretches = x.shape[0], time_stretches(x, view[0])
        shape = _library.Shape(*_shape(x, view, stretches))
        center = dense(center, "center", x, (members, *x.shape[2:]))
        out = x.new_empty((members, stretches, view[0], view[0]))
        self._call("tfm_mode_scatter", x, shape, x.data_ptr(), center.data_ptr(), out.data_ptr())
        return out.sum(1)

    def _eigenvalues(self, matrices: Tensor, count: int, step: int) -> Tensor:
        out = matrices.new_empty((matrices.shape[0], count))
        return self._eigen("tfm_eigenvalues", matrices, (count, step), out)

    def _eigenvectors(self, matrices: Tensor, count: int) -> Tensor:
        out = matrices.new_empty((*matrices.shape[:2], count))
        return self._eigen("tfm_eigenvectors", matrices, (count,), out)

    def _hot_loop(
        self,
        name: str,
        x: Tensor,
        center: Tensor,
        weights: Tensor,
        view: Sequence[int],
        rows: int,
        like: Tensor | None = None,
    ) -> Tensor:
        """The weights and the result are like `x`, or else like `like`."""
        like = x if like is None else like
        members, _, outer, size, inner, samples = shape = _shape(x, view, weights.shape[1])
        center = dense(center, "center", x, (members, *x.shape[2:]))
        weights = dense(weights, "weights", like, (members, samples, outer * inner))
        if not samples:
            raise OutOfReach
        out = like.new_empty((members, samples, rows, size))
        pointers = x.data_ptr(), center.data_ptr(), weights.data_ptr(), out.data_ptr()
        self._call(name, x, _library.Shape(*shape), *pointers)
        return out

    def _eigen(self, name: str, matrices: Tensor, which: tuple[int, ...], out: Tensor) -> Tensor:
        batch, size = _square(matrices)
        self._call(name, matrices, matrices.data_ptr(), batch, size, *which, out.data_ptr())
        return out

    def _context(self, dtype: torch.dtype, threads: int) -> _library.Context:
        stream = self._stream() if self._stream else None
        return _library.Context(DTYPE_CODES[dtype], self._target, threads, stream)

    def _call(self, name: str, like: Tensor, *arguments: object) -> None:
        function = getattr(self._library, name)
        context = self._context(like.dtype, torch.get_num_threads())
        status = function(context, *arguments)
        if status == _library.NEEDS_WORKSPACE:
            # torch's allocator knows the stream, so the memory outlives the launch.
            workspace = like.new_empty(context.workspace_bytes, dtype=torch.uint8)
            context.workspace = workspace.data_ptr()
            status = function(context, *arguments)
        if status == _library.OUT_OF_REACH:
            raise OutOfReach
        if status != _library.OK:
            error = MemoryError if status == _library.OUT_OF_MEMORY else KernelError
            raise error(f"{name}: {self._library.tfm_status_text(status).decode()}")


@functools.cache
def _method_name(op: str) -> str:
    """Interned, as Python caches the look-up of no other name."""
    return sys.intern(f"_{op}")


def _shape(x: Tensor, view: Sequence[int], samples: int) -> tuple[int, ...]:
    (members, times, *dims), (size, inner) = x.shape, view
    if min(view) < 1 or math.prod(dims) % (size * inner):
        raise ValueError(f"modes {dims} cannot be seen as (outer, {size}, {inner})")
    return members, times, math.prod(dims) // (size * inner), size, inner, samples


def time_stretches(x: Tensor, size: int) -> int:
    """The parts of a mode's scatter. They are the threads' tasks, so must not depend on those."""
    members, times = x.shape[:2]
    affordable = max(x.numel() // members // size**2 // 2, 2 if size >= 128 else 1)
    return min(_MOST_STRETCHES, affordable, times)


def _square(matrices: Tensor) -> list[int]:
    """The shape of square matrices, without its last size."""
    *shape, columns = matrices.shape
    if shape[-1] != columns:
        raise ValueError(f"matrices must be square, but have shape {tuple(matrices.shape)}")
    return shape
