"""Calls to the fused steps, which only the CPU library has. Each one's twin is marked `@fused`."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import struct
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm.ops import _library
from torchtfm.ops._arrays import OutOfReach, dense
from torchtfm.ops._native import DTYPE_CODES, Kernels, time_stretches

_Shapes: TypeAlias = list[tuple[int, int, int]]
_Ballot: TypeAlias = tuple[NDArray[np.float64], int, int]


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
        modes, vectors, squares = _modes(members, *dims)
        center = dense(center, "center", x, (members, *dims))
        directions, out = _each_dense(directions, vectors, x), list(map(x.new_empty, squares))
        pointers = x.data_ptr(), center.data_ptr(), _listed(directions), _listed(out)
        self._call("tfm_directional_scatters", x, modes, members, times, *pointers)
        return out

    def _next_directions(
        self, like: Tensor, matrices: Sequence[Tensor], earlier: Sequence[Sequence[Tensor]]
    ) -> tuple[list[Tensor], Tensor]:
        members, count = matrices[0].shape[0], len(earlier)
        modes, vectors, squares = _modes(members, *[m.shape[-1] for m in matrices])
        matrices = _each_dense(matrices, squares, like)
        trail = _each_dense([*itertools.chain(*earlier)], vectors * count, like)
        out, sines = list(map(like.new_empty, vectors)), like.new_empty((members, count))
        arguments = _listed(matrices), _listed(trail), count, _listed(out), sines.data_ptr()
        self._call("tfm_next_directions", like, modes, members, *arguments)
        return out, sines

    def _halving_run(
        self, x: Tensor, center: Tensor, start: Sequence[Tensor], tolerance: float, most: int
    ) -> tuple[list[Tensor], list[Tensor], int]:
        (_, times, *dims), steps = x.shape, ctypes.c_int64(most)
        modes, vectors, squares = _modes(1, *dims)
        center, start = dense(center, "center", x, (1, *dims)), _each_dense(start, vectors, x)
        directions, scatters = list(map(x.new_empty, vectors)), list(map(x.new_empty, squares))
        inputs = times, x.data_ptr(), center.data_ptr(), _listed(start), tolerance
        outputs = _listed(directions), _listed(scatters), ctypes.byref(steps)
        self._call("tfm_halving_run", x, modes, *inputs, *outputs)
        return directions, scatters, steps.value

    def _sum_of_best(
        self,
        x: Tensor,
        center: Tensor,
        weights: Tensor,
        mode: int,
        pools: int,
        step: int,
        count: int,
    ) -> Tensor:
        shape, inputs = _along_mode(x, center, weights, mode)
        out = x.new_empty((pools, shape[3], shape[3]))
        pointers = map(Tensor.data_ptr, inputs)
        self._call("tfm_sum_of_best", x, shape, *pointers, pools, step, count, out.data_ptr())
        return out

    def _condensed_rows(self, x: Tensor, center: Tensor) -> tuple[Tensor, Tensor]:
        members, times, *dims = x.shape
        cells, center = math.prod(dims), dense(center, "center", x, (members, *dims))
        shape = _library.Shape(members, times, 1, cells, 1, time_stretches(x, cells))
        out, failures = (
            x.new_empty((members, cells, *dims)),
            x.new_empty(members, dtype=torch.int32),
        )
        pointers = map(Tensor.data_ptr, (x, center, out, failures))
        self._call("tfm_condensed_rows", x, shape, *pointers)
        return out, failures

    def _resample_vote(
        self,
        x: Tensor,
        center: Tensor,
        weights: Tensor,
        mode: int,
        ballot: _Ballot,
        screen: tuple[Tensor, float] | None,
    ) -> tuple[int, bool, list[int], list[float]]:
        shape, inputs = _along_mode(x, center, weights, mode)
        size = shape[3]
        own = dense(screen[0], "own", x, (1, size, size)) if screen else None
        screening = (own.data_ptr(), screen[1]) if screen and own is not None else (None, 0)
        rules = _rules(ballot, size)
        spectrum, out = (ctypes.c_double * size)(), (ctypes.c_int64 * (size + 3))()
        pointers = map(Tensor.data_ptr, inputs)
        self._call("tfm_resample_vote", x, shape, *pointers, *screening, rules, spectrum, out)
        return out[0], bool(out[1]), out[2:], spectrum[:]

    def _default_run(
        self, x: Tensor, center: Tensor, plan: Any, keys: list[NDArray[np.float64]], ballot: _Ballot
    ) -> tuple[Any, ...]:
        _, times, *dims = x.shape
        (modes, vectors, squares), order, rows = _modes(1, *dims), len(dims), sum(dims)
        if (len(plan.modes), *map(len, keys)) != (order, *plan.n_keys):
            raise ValueError(f"the plan does not suit the modes {dims}, or its keys")
        center = dense(center, "center", x, (1, *dims))
        inputs: list[Any] = [_planned(plan.modes), *map(_doubles, keys)]
        tensors = list(map(x.new_empty, [*vectors, *squares, *((1, d) for d in dims), *squares]))
        pointers = (ctypes.c_void_p * len(tensors))(*map(Tensor.data_ptr, tensors))
        ranks, spectra = (ctypes.c_int64 * order)(), (ctypes.c_double * rows)()
        out = (ctypes.c_int64 * (1 + rows + 3 * order))()
        lists = (ctypes.addressof(pointers) + 8 * order * k for k in range(4))
        arrays: list[Any] = [ranks, spectra, out]
        findings = struct.pack("7P", *lists, *map(ctypes.addressof, arrays))
        packed = struct.pack("3P7qd", *map(ctypes.addressof, inputs), times, *plan[1:-1])
        arguments = _rules(ballot, max(dims)), x.data_ptr(), center.data_ptr(), findings
        self._call("tfm_default_run", x, modes, packed, *arguments)
        counts, solved, values, numbers = [], [], spectra[:], out[1:]
        for k, (size, rank) in enumerate(zip(dims, ranks, strict=True)):
            counts.append((numbers[0], bool(numbers[1]), numbers[2 : size + 3], values[:size]))
            values, numbers = values[size:], numbers[size + 3 :]
            scatter, spectrum, leading = tensors[order + k :: order]
            solved.append((scatter, spectrum, leading.resize_(1, size, rank)))
        return tensors[:order], solved, out[0], counts

    def _mark_smallest(self, like: Tensor, keys: NDArray[np.float64], count: int) -> Tensor:
        (samples, size), out = keys.shape, like.new_empty(keys.shape)
        self._call(
            "tfm_mark_smallest",
            like,
            ctypes.byref(_doubles(keys)),
            samples,
            size,
            count,
            out.data_ptr(),
        )
        return out

    def _weigh_draws(self, projection: Tensor, keys: NDArray[np.float64]) -> Tensor:
        samples, fibres = keys.shape
        projection = dense(projection, "projection", projection, (fibres,))
        out = projection.new_empty((1 + samples, fibres))
        arguments = (
            projection.data_ptr(),
            ctypes.byref(_doubles(keys)),
            samples,
            fibres,
            out.data_ptr(),
        )
        self._call("tfm_weigh_draws", projection, *arguments)
        return out

    def _change_basis(
        self,
        source: Tensor,
        matrix: Tensor | None,
        out: Tensor,
        reads_columns: bool,
        writes_columns: bool,
    ) -> Tensor:
        count, size = source.shape[::-1] if reads_columns else source.shape
        if dense(out, "out", source, (size, count) if writes_columns else (count, size)) is not out:
            raise OutOfReach
        matrix = None if matrix is None else dense(matrix, "matrix", source, (size, size))
        pointers = source.data_ptr(), None if matrix is None else matrix.data_ptr(), out.data_ptr()
        layout = _library.FibreLayout(count, size, reads_columns, writes_columns)
        self._call("tfm_change_basis", source, layout, *pointers)
        return out


@functools.cache
def _shared_context(dtype: torch.dtype, target: int, threads: int) -> _library.Context:
    """The CPU library never writes to its context."""
    return _library.Context(DTYPE_CODES[dtype], target, threads)


@functools.lru_cache(maxsize=64)
def _modes(members: int, *dims: int) -> tuple[_library.Modes, _Shapes, _Shapes]:
    """With the shapes of each mode's directions, and of its matrices."""
    modes = _library.Modes(len(dims), (ctypes.c_int64 * len(dims))(*dims))
    return modes, [(members, size, 1) for size in dims], [(members, size, size) for size in dims]


@functools.lru_cache(maxsize=64)
def _planned(modes: tuple[tuple[Any, ...], ...]) -> ctypes.Array[ctypes.c_char]:
    return ctypes.create_string_buffer(b"".join(struct.pack("5qd", *mode) for mode in modes))


def _rules(ballot: _Ballot, size: int) -> _library.Ballot:
    thresholds, min_rank, max_rank = ballot
    ranks = min(min_rank, size + 1), min(max_rank, size)  # So that they fit 64 bits.
    return _library.Ballot(ctypes.pointer(_doubles(thresholds)), thresholds.size, *ranks)


def _along_mode(
    x: Tensor, center: Tensor, weights: Tensor, mode: int
) -> tuple[ctypes.Array[ctypes.c_int64], tuple[Tensor, ...]]:
    """The hot loop's shape and its three inputs. One member's weights need no axis for it."""
    members, times, *dims = x.shape
    outer, inner, samples = math.prod(dims[:mode]), math.prod(dims[mode + 1 :]), weights.shape[-2]
    batch = (members,) if members > 1 or weights.ndim > 2 else ()
    center = dense(center, "center", x, (members, *dims))
    weights = dense(weights, "weights", x, (*batch, samples, outer * inner))
    return _library.Shape(members, times, outer, dims[mode], inner, samples), (x, center, weights)


def _each_dense(tensors: Sequence[Tensor], shapes: _Shapes, like: Tensor) -> list[Tensor]:
    return [dense(t, "a mode's array", like, s) for t, s in zip(tensors, shapes, strict=True)]


def _listed(tensors: Sequence[Tensor]) -> bytes:
    """An array of their pointers."""
    return struct.pack(f"{len(tensors)}P", *map(Tensor.data_ptr, tensors))


def _doubles(array: NDArray[np.float64]) -> ctypes.c_double:
    """The first, which keeps its array alive. NumPy's own `ctypes` takes several times as long."""
    return ctypes.c_double.from_buffer(np.ascontiguousarray(array, np.float64).data)
