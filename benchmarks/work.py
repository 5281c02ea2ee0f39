"""The multiply-adds that each call's formula needs on a shape, with each matrix at its least."""

from __future__ import annotations

import math
from typing import Any

_PER_READ = 16  # Multiply-adds that a processor could make while it reads one number from memory.
_PER_DRAW = 300  # Likewise, while it draws a random number and ranks it.
_SAMPLES, _RESAMPLES = 200, 51
_RANK = 2
# Each filling round makes about 100 changes of basis, and each forecaster about 60 passes.
_FILLER_TRANSFORMS, _FORECASTER_PASSES = 1000, 600


def decomposition(rows: int, size: int) -> float:
    """One triangle of the smaller Gram matrix, and its reduction to tridiagonal form."""
    smaller = min(rows, size)
    return rows * size * (_PER_READ + smaller / 2) + 2 / 3 * smaller**3


def counted(name: str, shape: tuple[int, ...], result: Any) -> float:
    """`result` tells how many steps an iteration took."""
    times, *dims = shape
    numbers, order = math.prod(shape), len(dims)
    read = _PER_READ * numbers

    def sweep(rank: int) -> float:
        fibres = [math.prod(min(rank, d) for d in dims) // min(rank, size) for size in dims]
        pairs = zip(fibres, dims, strict=True)
        return sum(read + rank * numbers + decomposition(times * n, size) for n, size in pairs)

    def samples(most: int, choices: list[int]) -> float:
        """No more than there are different ones."""
        counts = [min(most, math.prod(choices) // own) for own in choices]
        pairs = zip(counts, dims, strict=True)
        draws = most * (order > 1) * _PER_DRAW * sum(dims)
        return draws + sum(read + n * (numbers + decomposition(times, size)) for n, size in pairs)

    unprojected = sum(decomposition(numbers // size, size) for size in dims)
    averaging = samples(_SAMPLES, [math.comb(min(d, 20), max(min(d, 20) // 2, 1)) for d in dims])
    steps = getattr(result, "n_iter", None) or len(getattr(result, "path", ()))
    by_time = order * times * numbers * min(1, math.prod(dims) / times)
    turns = sum(min(size, 256) for size in dims) + 8 * math.log2(times) + _PER_READ * (order + 4)
    pairs = sum((2 + 8 * _PER_READ / times) * numbers * size + size**3 for size in dims)
    works = {
        "full_sum": sweep(1),
        "pre_averaging": averaging,
        "max_ratio": averaging,
        "iterative_projection": averaging + steps * sweep(1),
        "whitened": averaging + 30 * read + (4 + steps) * sweep(_RANK),
        "bootstrap": averaging + 4 * sweep(1) + samples(_RESAMPLES, [d**2 for d in dims]),
        "hosvd": unprojected,
        "tipup": 3 * unprojected,
        "topup": 3 * unprojected + by_time,
        "pairwise": 8 * read + pairs,
        "hooi": unprojected + steps * sweep(_RANK),
        "itipup": 3 * (unprojected + steps * sweep(_RANK)),
        "itopup": 3 * (unprojected + steps * sweep(_RANK)) + by_time,
        "huber": unprojected + steps * (sweep(_RANK) + 4 * order * read),
        "truncated": unprojected + steps * sweep(_RANK) + 100 * read,
        "ratio": 3 * (unprojected + steps * sweep(_RANK)),
        "ic": 4 * unprojected + 3 * steps * sweep(_RANK),
        "contrast": unprojected + steps * (6 * sweep(4) + 30 * read),
        "validation": 4 * unprojected
        + (steps + 1) * (4 * sweep(4) + 40 * order * read * (1 + 10 / times)),
        "fit with gaps": unprojected + 500 * read,
        "impute": _FILLER_TRANSFORMS * numbers * turns / 2,  # In float32, at twice the rate.
        "fit_dynamics": (_FORECASTER_PASSES * read + 60 * numbers * turns) / 2,
    }
    return read + works[name]
