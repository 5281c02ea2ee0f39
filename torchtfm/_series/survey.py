"""The first pass over a series: each cell's mean and spread, and any value that is not finite."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.checks import check_flag, first_position
from torchtfm._base.naming import cell_name
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm.ops._registration import call

GLIMPSE = 7


class Survey(NamedTuple):
    """Each tensor is (batch, d_1, ..., d_K)."""

    mean: Tensor  # Exact for a constant cell, and zero for one never observed.
    spread: Tensor  # About the size of the cell's range, and zero only if it is constant.
    counts: Tensor | None  # How often each cell is observed. None if all always are.
    peaks: list[float]  # Each member's largest spread. NaN or inf if anything is not finite.
    glimpse: Tensor  # (batch, times, d_1, ..., d_K): the first few rows of this process.
    removed: Tensor | float = 0.0  # The size of any seasons taken out, which leave rounding behind.


def _summarized(
    raw: Series, mean: Tensor, spread: Tensor, counts: Tensor | None, rows: Tensor
) -> Survey:
    tainted = spread.add(mean, alpha=0)  # NaN where the mean is not finite.
    peaks = raw.decide(tainted.amax(tuple(range(1, mean.ndim)))).tolist()
    return Survey(mean, spread, counts, peaks, rows[:, :GLIMPSE])


def survey(raw: Series, allow_missing: bool) -> Survey:
    check_flag(allow_missing, "allow_missing")
    complete = _survey_complete(raw)
    if all(map(math.isfinite, complete.peaks)):
        return complete
    reject_non_finite(raw, allow_missing)
    with_gaps = _survey_with_gaps(raw, complete.glimpse)
    if not all(map(math.isfinite, with_gaps.peaks)):
        raise ValueError(f"x spans more than {raw.like.dtype} can hold; divide it by a constant")
    return with_gaps


def _survey_complete(raw: Series) -> Survey:
    """Blocks, then processes, are averaged as differences from the first, which loses no digits."""
    if raw.is_whole:
        raw.progress.advance(1)
        rows = raw.source.read(0, raw.n_times)
        mean, spread = call("moments", rows)
        return _summarized(raw, mean, spread, None, rows)
    mean = spread = origin = raw.center
    rows = raw.like
    for block in raw.blocks():
        block_mean, block_range = call("moments", block.x)
        if block.start == 0:
            mean, spread, origin, shift = block_mean, block_range, block_mean, 0
            rows = block.x[:, :GLIMPSE].clone()
            continue
        shift = shift + (block_mean - origin) * (block.x.shape[1] / raw.source.length)
        mean, spread = origin + shift, spread.maximum(block_range + (block_mean - origin).abs())

    source = raw.source
    if source.peers.count > 1:
        is_first = source.offset == 0 and source.length > 0
        (origin,) = source.peers.add([mean if is_first else raw.center])
        gap = mean - origin if source.length else raw.center
        share = source.length / raw.n_times
        total_shift, spread = source.peers.add([gap * share, spread + gap.abs()])
        mean = origin + total_shift
    return _summarized(raw, mean, spread, None, rows)


def _survey_with_gaps(raw: Series, rows: Tensor) -> Survey:
    extremes = torch.full_like(torch.stack([raw.center] * 2), -math.inf)
    for block in raw.blocks(longest=raw.slab_length()):
        both_signs = torch.stack([block.x, -block.x])
        extremes = extremes.maximum(both_signs.nan_to_num(-math.inf).amax(2))
    highest, negated_lowest = raw.source.peers.maximum(extremes).nan_to_num(neginf=0)

    def terms(block: Block) -> list[Tensor]:
        shifts = (block.x - highest[:, None]) / raw.n_times
        return [shifts.nansum(1), (~block.x.isnan()).sum(1, dtype=block.x.dtype)]

    shift, counts = raw.total(terms, longest=raw.slab_length())
    mean = highest + shift * (raw.n_times / counts.clamp_min(1))
    return _summarized(raw, mean, highest + negated_lowest, counts, rows)


def reject_non_finite(raw: Series, allow_missing: bool) -> None:
    """Raise, on every process, at the first inf, or the first NaN unless those are allowed."""
    source = raw.source
    found = [0] * (len(raw.dims) + 3)
    for block in raw.blocks(longest=raw.slab_length()):
        bad = block.x.isinf() if allow_missing else ~block.x.isfinite()
        if bad.any():
            member, time, *cell = position = first_position(bad)
            kind = 1 if block.x[position].isnan() else 2
            found = [kind, member, source.offset + block.start + time, *cell]
            break
    for process, (kind, member, *place) in enumerate(source.peers.gather_integers(found)):
        if kind:
            where = str(cell_name((*batch_position(member, source.batch_shape), *place)))
            where += f", in the shard of process {process}" if source.peers.count > 1 else ""
            if kind == 1:
                raise ValueError(f"x has a NaN at {where}; for gaps, pass allow_missing=True")
            raise ValueError(f"x has an inf at {where}; values must be finite")


def batch_position(member: int, batch_shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(
        member // math.prod(batch_shape[axis + 1 :]) % size for axis, size in enumerate(batch_shape)
    )
