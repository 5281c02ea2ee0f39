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

    def _directional_scatters(
        self, x: Tensor, center: Tensor, directions: Sequence[Tensor]
    ) -> list[Tensor]:
        members, times, *dims = x.shape
        center = dense(center, "center", x, (members, *dims))
        directions = _directions(directions, x, members, dims)
        out = [x.new_empty((members, size, size)) for size in dims]
        pointers = x.data_ptr(), center.data_ptr(), _listed(directions), _listed(out)
        self._call("tfm_directional_scatters", x, _modes(*dims), members, times, *pointers)
        return out

    def _next_directions(
        self, like: Tensor, matrices: Sequence[Tensor], earlier: Sequence[Sequence[Tensor]]
    ) -> tuple[list[Tensor], Tensor]:
        members, dims, count = matrices[0].shape[0], [m.shape[-1] for m in matrices], len(earlier)
        matrices = [dense(m, "matrices", like, (members, *[m.shape[-1]] * 2)) for m in matrices]
        trail = [part for one in earlier for part in _directions(one, like, members, dims)]
        out = [like.new_empty((members, size, 1)) for size in dims]
        sines = like.new_empty((members, count))
        arguments = _listed(matrices), _listed(trail), count, _listed(out), sines.data_ptr()
        self._call("tfm_next_directions", like, _modes(*dims), members, *arguments)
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
def _modes(*dims: int) -> _library.Modes:
    return _library.Modes(len(dims), (ctypes.c_int64 * len(dims))(*dims))


def _directions(
    directions: Sequence[Tensor], like: Tensor, members: int, dims: Sequence[int]
) -> list[Tensor]:
    pairs = zip(directions, dims, strict=True)
    return [dense(one, "directions", like, (members, size, 1)) for one, size in pairs]


def _listed(tensors: Sequence[Tensor]) -> Any:
    return (ctypes.c_void_p * len(tensors))(*map(Tensor.data_ptr, tensors))


def _doubles(array: NDArray[np.float64]) -> Any:
    """A pointer that keeps its array alive. NumPy's own `ctypes` takes several times as long."""
    return ctypes.byref(ctypes.c_double.from_buffer(np.ascontiguousarray(array, np.float64).data))
