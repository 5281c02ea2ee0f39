"""Calls to the kernels of csrc/teams. Each one's twin is marked `@kernel`, and has its name."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchtfm.ops._arrays import OutOfReach, dense

Launch: TypeAlias = Callable[..., None]

VECTOR_STRETCH, _MOST_REPEATED_STRETCHES = 1 << 14, 4
_LONGEST_LIST, _STRIP = 32, 16
_LONGEST_ROW = 1 << 24  # A float32 counts exactly up to here.

CALLS: dict[str, Callable[..., Any]] = {}


class Spec(NamedTuple):
    period: int
    lags: tuple[int, ...]
    windows: tuple[int, ...]
    unit_root: bool


def packed(arguments: Sequence[Any]) -> bytes:
    """The kernel's struct: pointers, integers, doubles, and tuples as a `List`."""
    codes, values = "", []
    for one in arguments:
        if isinstance(one, tuple):
            if len(one) > _LONGEST_LIST:
                raise OutOfReach
            codes += f"{len(one) + 1}q{8 * (_LONGEST_LIST - len(one))}x"
            values += [len(one), *one]
        else:
            codes += "d" if isinstance(one, float) else "Q"
            values.append(one.data_ptr() if isinstance(one, Tensor) else one or 0)
    return struct.pack(codes, *values)


def _call(function: Callable[..., Any]) -> Callable[..., Any]:
    CALLS[function.__name__.lstrip("_")] = function
    return function


def _sizes(rows: Tensor) -> tuple[int, int]:
    if rows.dtype != torch.float32 or rows.ndim != 2 or rows.shape[1] > _LONGEST_ROW:
        raise OutOfReach
    return len(rows), rows.shape[1]


def _reaches(condition: object) -> None:
    if not condition:
        raise OutOfReach


def _writable(tensor: Tensor, like: Tensor, shape: Sequence[int]) -> Tensor:
    _reaches(dense(tensor, "an array that is overwritten", like, tuple(shape)) is tensor)
    return tensor


@_call
def _interpolated(launch: Launch, rows: Tensor, observed: Tensor, *periods: Any) -> Tensor:
    sizes, out = _sizes(rows), torch.empty_like(rows, memory_format=torch.contiguous_format)
    launch(
        rows.contiguous(),
        dense(observed, "observed", rows, sizes, torch.bool),
        out,
        *sizes,
        *periods,
    )
    return out


@_call
def _seasonal_profile(launch: Launch, rows: Tensor, observed: Tensor, periods: Any) -> Any:
    _reaches(all(1 <= period <= rows.shape[-1] for period in periods))
    return _interpolated(launch, rows, observed, tuple(periods))


def _any_rows(rows: Tensor) -> tuple[Any, ...]:
    _reaches(rows.ndim == 2 and rows.shape[1] <= _LONGEST_ROW)
    return rows.contiguous(), rows.dtype == torch.float64, *rows.shape


@_call
def _packing(launch: Launch, values: Tensor) -> Tensor:
    out = values.new_empty(2, *values.shape, dtype=torch.int64)
    launch(*_any_rows(values), out)
    return out


@_call
def _pauses(launch: Launch, values: Tensor) -> Tensor:
    out = values.new_empty(len(values), 4, dtype=torch.int64)
    launch(*_any_rows(values), out)
    return out


@_call
def _departures(launch: Launch, z: Tensor, packed: Any, is_excursion: Tensor) -> Tensor:
    sizes, out = _sizes(z), z.new_empty(z.shape)
    arrays = (
        *(dense(one, "packed", z, sizes, torch.int64) for one in (packed.places, packed.times)),
        dense(packed.size, "size", z, (len(z), 1), torch.int64),
        dense(packed.holds, "holds", z, (len(z), 1), torch.bool),
        dense(is_excursion, "is_excursion", z, sizes, torch.bool),
    )
    launch(z.contiguous(), *arrays, out, *sizes)
    return out


@_call
def _breaches(launch: Launch, z: Tensor, ranges: Tensor) -> Tensor:
    sizes, out = _sizes(z), z.new_empty(z.shape)
    launch(z.contiguous(), dense(ranges, "ranges", z, (len(z), 4)), out, *sizes)
    return out


def _har(rows: Tensor, spec: Spec) -> tuple[list[Any], int, int]:
    """The start of each kernel's struct, the regressors, and the times that have all lags."""
    period, lags, windows, unit_root = spec
    sizes, width = _sizes(rows), len(lags) + len(windows)
    count = sizes[1] - period * max(lags, default=1)
    are_sorted = all([*own] == sorted(own) for own in (lags, windows))
    _reaches(are_sorted and width and count > 0 and min(period, *lags, *windows) > 0)
    return [rows.contiguous(), *sizes, period, unit_root, lags, windows], width, count


@_call
def _har_products(
    launch: Launch,
    rows: Tensor,
    spec: Spec,
    count: int,
    is_differenced: bool,
    usable: Tensor | None,
) -> Tensor:
    har, width, most = _har(rows, spec)
    _reaches(0 < count <= most - is_differenced)
    stride = 0 if usable is None or len(usable) == 1 else count
    if usable is not None:
        usable = dense(usable, "usable", rows, (len(rows) if stride else 1, count), torch.bool)
    out = rows.new_empty(len(rows), width + 1, width + 1, dtype=torch.float64)
    launch(*har, usable, out, count, is_differenced, stride)
    return out


@_call
def _har_columns(
    launch: Launch, rows: Tensor, spec: Spec, places: Tensor, is_differenced: bool
) -> Tensor:
    (har, width, most), count = _har(rows, spec), len(places)
    _reaches(most > is_differenced)
    out = rows.new_empty(len(rows), width + 1, count)
    launch(*har, dense(places, "places", rows, (count,), torch.int64), out, count, is_differenced)
    return out


@_call
def _har_residuals(launch: Launch, rows: Tensor, spec: Spec, slopes: Tensor) -> Tensor:
    har, width, count = _har(rows, spec)
    out = rows.new_empty(len(rows), count)
    launch(*har, dense(slopes, "slopes", rows, (len(rows), width)), out)
    return out


@_call
def _pooled_rounds(
    launch: Launch, sums: Tensor, counts: Tensor, rounds: int, *prior: float
) -> Tensor:
    series, width = len(sums), sums.shape[1] - 1
    _reaches(sums.dtype == torch.float64 and 0 < width <= _LONGEST_LIST and rounds > 0)
    sums = dense(sums, "sums", sums, (series, width + 1, width + 1))
    out = sums.new_empty(series, width, dtype=torch.float32)
    counts = dense(counts, "counts", sums, (series,))
    launch(sums, counts, out, series, width, rounds, *map(float, prior))
    return out


@_call
def _recursion(launch: Launch, rows: Tensor, polynomial: Tensor, count: int) -> Tensor:
    (series, known), order = _sizes(rows), _sizes(polynomial)[1] - 1
    _reaches(count > 0 and order > 0)
    polynomial = dense(polynomial, "polynomial", rows, (series, order + 1))
    out = rows.new_empty(series, count)
    launch(rows.contiguous(), polynomial, out, series, known, order, count)
    return out


@_call
def _moving_sums(launch: Launch, rows: Tensor, response: Tensor, widths: tuple[int, ...]) -> Tensor:
    (series, length), terms = _sizes(rows), response.shape[1]
    _reaches(widths and max(widths) <= terms and [*widths] == sorted(widths))
    response, out = (
        dense(response, "response", rows, (series, terms)),
        rows.new_empty(len(widths), series, length),
    )
    launch(rows.contiguous(), response, out, series, length, terms, widths)
    return out


@_call
def _kronecker_product(
    launch: Launch, rows: Tensor, matrices: Tensor, dims: tuple[int, ...], is_transposed: bool
) -> Tensor:
    series, length = rows.shape[-2:]
    _reaches(rows.dtype == torch.float32 and series == math.prod(dims))
    matrices, out = (
        dense(matrices, "matrices", rows, (sum(n * n for n in dims),)),
        rows.new_empty(rows.shape),
    )
    launch(
        rows.contiguous(),
        matrices,
        out,
        rows.shape[:-2].numel(),
        series,
        length,
        is_transposed,
        dims,
    )
    return out


@_call
def _shrinkage(launch: Launch, values: Tensor, size: int, count: int) -> Tensor:
    _reaches(values.dtype == torch.float32 and values.shape == (size,) and size <= count)
    out, ratio = values.new_empty(size), size / count
    launch(values.contiguous(), out, size, ratio, (ratio**2 / size) ** 0.35)
    return out


@_call
def _band_filter(
    launch: Launch,
    waves: Tensor,
    twiddle: Tensor,
    matrices: Tensor,
    diagonal: Tensor,
    starts: tuple[int, ...],
) -> Tensor:
    length, *modes = diagonal.shape
    series, half = math.prod(modes), length // 2 + 1
    _reaches(waves.dtype == torch.float32 and starts[0] == 0 and starts[-1] <= length // 2)
    _reaches([*starts] == sorted(set(starts)))
    arrays = (
        _writable(waves, waves, (series, half, 2)),
        dense(twiddle, "twiddle", waves, (half, 2)),
        dense(matrices, "matrices", waves, (len(starts), sum(size**2 for size in modes))),
        dense(diagonal, "diagonal", waves, diagonal.shape),
    )
    launch(*arrays, series, length, tuple(modes), starts)
    return waves


def _vectors(first: Tensor, *others: Tensor) -> list[Tensor]:
    _reaches(first.dtype == torch.float32)
    return [_writable(one, first, first.shape) for one in (first, *others)]


def _inner(these: Tensor, those: Tensor) -> Tensor | None:
    """On a short vector, each team works it out for itself, which spares a launch."""
    is_short = these.numel() <= _MOST_REPEATED_STRETCHES * VECTOR_STRETCH
    return None if is_short else torch.dot(these.view(-1), those.view(-1))


@_call
def _next_direction(launch: Launch, direction: Tensor, *others: Tensor) -> Tensor:
    *arrays, progress = others
    vectors, count = _vectors(direction, *arrays), direction.numel()
    sums, progress = (
        direction.new_empty(1 - -count // VECTOR_STRETCH),
        dense(progress, "progress", direction, (3,)),
    )
    launch(*vectors, _inner(*vectors[1:3]), progress, sums, count)
    return sums


@_call
def _conjugate_step(launch: Launch, solution: Tensor, *others: Any) -> Tensor:
    *arrays, sums, progress, number, small_move = others
    vectors, count, out = _vectors(solution, *arrays), solution.numel(), solution.new_empty(3)
    sums = dense(sums, "sums", solution, (1 - -count // VECTOR_STRETCH,))
    numbers = _inner(*vectors[2:4]), sums, dense(progress, "progress", solution, (3,))
    launch(*vectors, *numbers, out, count, number, float(small_move))
    return out


@_call
def _are_calm(launch: Launch, ranges: Tensor, means: Tensor, rows: Tensor, *limits: Any) -> Tensor:
    (members, cells), times = ranges.shape, rows.shape[1]
    means, rows = (
        dense(means, "means", ranges, ranges.shape),
        dense(rows, "rows", ranges, (members, times, cells)),
    )
    out, (least, *ratios) = ranges.new_empty(members, dtype=torch.bool), limits
    launch(*_any_rows(ranges), means, rows, out, times, least, *map(float, ratios))
    return out


@_call
def _training_steps(
    launch: Launch, vectors: Tensor, like: Any, examples: Any, loss: Any, rows: Tensor, rule: Any
) -> Tensor:
    (members, n_inputs, width), (steps, _, batch) = like.first.shape, rows.shape
    count, n_levels = len(examples.inputs), len(loss.levels)
    _reaches(_sizes(vectors) and not width % _STRIP and rows.min() >= 0 and rows.max() < count)
    arrays = (
        _writable(vectors, vectors, (4, members * (n_inputs + width + 5) * width)),
        dense(examples.inputs, "inputs", vectors, (count, n_inputs)),
        *(dense(one, "examples", vectors, (count, 1)) for one in examples[1:3]),
        *(dense(one, "levels", vectors, (n_levels,)) for one in loss),
        dense(rows, "rows", vectors, (steps, members, batch), torch.int64),
        dense(vectors.new_tensor(rule.rates), "rates", vectors, (steps,)),
    )
    launch(*arrays, steps, members, batch, n_inputs, width, n_levels, *map(float, rule[1:]))
    return vectors
