"""Calls to the fused steps, which only the CPU library has. Each one's twin is marked `@fused`."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm.ops import _library
from torchtfm.ops._native import DTYPE_CODES, Kernels, dense, square


class CpuKernels(Kernels):
    def _context(self, dtype: torch.dtype, threads: int) -> _library.Context:
        return _shared_context(dtype, self._target, threads)

    def _rough_scatter(self, x: Tensor, center: Tensor, weights: Tensor, mode: int) -> Tensor:
        view = x.shape[mode + 2], math.prod(x.shape[mode + 3 :])
        like = x.new_empty(0, dtype=torch.float32)
        return self._hot_loop("tfm_rough_scatter", x, center, weights, view, view[0], like)

    def _directional_scatters(self, x: Tensor, center: Tensor, directions: Tensor) -> Tensor:
        members, times, *dims = x.shape
        modes, rows, squares = _modes(*dims)
        center = dense(center, "center", x, (members, *dims))
        directions = dense(directions, "directions", x, (members, rows, 1))
        out = x.new_empty((members, squares))
        pointers = x.data_ptr(), center.data_ptr(), directions.data_ptr(), out.data_ptr()
        self._call("tfm_directional_scatters", x, modes, members, times, *pointers)
        return out

    def _next_directions(
        self, matrices: Tensor, dims: Sequence[int], earlier: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        (modes, rows, squares), members, count = _modes(*dims), matrices.shape[0], len(earlier)
        matrices = dense(matrices, "matrices", matrices, (members, squares))
        earlier = [dense(one, "earlier", matrices, (members, rows, 1)) for one in earlier]
        listed = (ctypes.c_void_p * count)(*map(Tensor.data_ptr, earlier))
        out, sines = matrices.new_empty((members, rows, 1)), matrices.new_empty((members, count))
        arguments = matrices.data_ptr(), listed, count, out.data_ptr(), sines.data_ptr()
        self._call("tfm_next_directions", matrices, modes, members, *arguments)
        return out, sines

    def _best_samples(self, matrices: Tensor, step: int, count: int) -> tuple[Tensor, Tensor]:
        members, samples, size = square(matrices)
        scores = matrices.new_empty((members, count))
        out = matrices.new_empty((members, count, size, size))
        sizes, pointers = (members, samples, size, step, count), (scores.data_ptr(), out.data_ptr())
        self._call("tfm_best_samples", matrices, matrices.data_ptr(), *sizes, *pointers)
        return scores, out

    def _unit_diagonal(self, matrices: Tensor) -> Tensor:
        members, samples, size = square(matrices)
        self._call("tfm_unit_diagonal", matrices, matrices.data_ptr(), members * samples, size)
        return matrices

    def _cholesky_rows(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        batch, size = square(matrices)
        out = matrices.new_empty((batch, size, size))
        failures = matrices.new_empty(batch, dtype=torch.int32)
        pointers = out.data_ptr(), failures.data_ptr()
        self._call("tfm_cholesky_rows", matrices, matrices.data_ptr(), batch, size, *pointers)
        return out, failures

    def _vote(
        self, spectra: Tensor, thresholds: NDArray[np.float64], min_rank: int, max_rank: int
    ) -> tuple[int, bool, list[int]]:
        rows, size = spectra.shape
        ranks = min(min_rank, size + 1), min(max_rank, size)  # So that they fit 64 bits.
        out = (ctypes.c_int64 * (size + 3))()
        arguments = spectra.data_ptr(), rows, size, _doubles(thresholds), thresholds.size, *ranks
        self._call("tfm_vote", spectra, *arguments, out)
        return out[0], bool(out[1]), out[2:]

    def _mark_smallest(self, like: Tensor, keys: NDArray[np.float64], count: int) -> Tensor:
        (samples, size), out = keys.shape, like.new_empty(keys.shape)
        self._call("tfm_mark_smallest", like, _doubles(keys), samples, size, count, out.data_ptr())
        return out

    def _weigh_draws(self, projection: Tensor, keys: NDArray[np.float64]) -> Tensor:
        samples, fibres = keys.shape
        projection = dense(projection, "projection", projection, (fibres,))
        out = projection.new_empty((1 + samples, fibres))
        arguments = projection.data_ptr(), _doubles(keys), samples, fibres, out.data_ptr()
        self._call("tfm_weigh_draws", projection, *arguments)
        return out


@functools.cache
def _shared_context(dtype: torch.dtype, target: int, threads: int) -> _library.Context:
    """The CPU library never writes to its context."""
    return _library.Context(DTYPE_CODES[dtype], target, threads)


@functools.lru_cache(maxsize=64)
def _modes(*dims: int) -> tuple[_library.Modes, int, int]:
    """With the lengths of all modes' vectors, and of their matrices, end to end."""
    modes = _library.Modes(len(dims), (ctypes.c_int64 * len(dims))(*dims))
    return modes, sum(dims), sum(size * size for size in dims)


def _doubles(array: NDArray[np.float64]) -> Any:
    """A pointer that keeps its array alive. NumPy's own `ctypes` takes several times as long."""
    return ctypes.byref(ctypes.c_double.from_buffer(np.ascontiguousarray(array, np.float64).data))
