"""Where a panel has values, from one pass over it. Every process gets the whole panel's answer."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import first_position, listing
from torchtfm._base.naming import cell_name
from torchtfm._base.warning import DataWarning, warn
from torchtfm._estimation.diagnostics import series_names
from torchtfm._series.holding import Holding
from torchtfm._timeseries.nesting import absent_among, may_be_nested

_NUMBERS_AT_ONCE = 1 << 20


class Census(NamedTuple):
    is_seen: Tensor  # (d_1, ..., d_K)
    fullness: Tensor  # Each series' values other than zero.
    first: int  # The first time with a value.
    end: int  # The time after the last.
    n_times: int  # Those with a value.
    has_neighbours: bool  # Whether some series has values at two times in a row.
    has_gaps: bool
    has_unseen: bool
    may_be_nested: bool

    @classmethod
    def of(cls, panel: Holding, first: int = 0) -> Census:
        """From the time `first` on. It refuses what is infinite or empty."""
        with panel.peers.together():
            counts = _counted(panel, first)
        by_series, by_time, pairs = panel.peers.add(counts)
        (seen, fullness, is_last, infinite), has_value = by_series, by_time > 0
        times = torch.arange(len(by_time), device=by_time.device)
        ends = times.where(has_value, len(times)).min(), (times * has_value).max() + 1
        flags = pairs.any(), (seen < len(times) - first).any(), (seen == 0).any()
        numbers = *ends, has_value.sum(), *flags, may_be_nested(is_last.flatten() == 0)
        has_infinite, *found = torch.stack([infinite.any(), *numbers]).tolist()
        if has_infinite:
            _refuse_infinite(panel, first)
        if not found[2]:
            raise ValueError(
                "x has no observed cell: every value is NaN, so there is nothing to go on"
            )
        return cls._make([seen > 0, fullness, *found[:3], *map(bool, found[3:])])

    def absent(self) -> Tensor | None:
        """The series that do not exist, if one mode is nested in another."""
        return absent_among(self.is_seen) if self.may_be_nested else None

    def warn_of_unseen(self) -> None:
        if not self.has_unseen:
            return
        absent = self.absent()
        if cells := series_names(~self.is_seen if absent is None else ~(self.is_seen | absent)):
            warn(
                DataWarning,
                f"{len(cells)} series are never observed, so their values are only guessed from "
                f"the other series: {listing(cells)}",
            )


def absent_rows(panel: Holding) -> Tensor | None:
    """`Census.absent` among this process's series. The last time mostly shows there is none."""
    is_last = panel.peers.add(_counted(panel, panel.shape[0] - 1))[0][2]
    absent = Census.of(panel).absent() if may_be_nested(is_last.flatten() == 0) else None
    return absent if absent is None else absent[_own(panel)]


def _own(panel: Holding) -> tuple[Any, ...]:
    return ..., *(slice(*ends) for ends in panel.box(panel.peers.index))


def _counted(panel: Holding, first: int) -> list[Tensor]:
    """This process's counts, at their places in the whole panel."""
    by_series = panel.like.new_zeros(4, *panel.dims, dtype=torch.int64)
    by_time, pairs = by_series.new_zeros(panel.shape[0]), by_series.new_zeros(1)
    own = by_series[_own(panel)]
    before = None
    for time, block in _blocks(panel, first):
        seen = block == block
        own[0] += seen.sum(0, dtype=torch.int32)
        own[1] += (block.abs() > 0).sum(0, dtype=torch.int32)
        own[3] += block.nan_to_num(0, torch.inf, torch.inf).amax(0).isinf()
        by_time[time : time + len(block)] = seen.flatten(1).view(torch.uint8).amax(1)
        pairs += (seen[1:] & seen[:-1]).count_nonzero()
        pairs += 0 if before is None else (before & seen[0]).count_nonzero()
        before = seen[-1]
        if time + len(block) == panel.shape[0]:
            own[2] = before
    return [by_series, by_time, pairs]


def _blocks(panel: Holding, first: int) -> Iterator[tuple[int, Tensor]]:
    """Each with its first time in the panel."""
    start = 0 if panel.axis else panel.edges[panel.peers.index]
    time, longest = max(first, start), max(_NUMBERS_AT_ONCE // math.prod(panel.local.shape[1:]), 1)
    for block in panel.blocks(longest, time - start):
        yield time, block
        time += len(block)


def _refuse_infinite(panel: Holding, first: int) -> None:
    corner = [0, *(ends[0] for ends in panel.box(panel.peers.index))]
    found = [0] * (len(corner) + 1)
    for corner[0], block in _blocks(panel, first):
        if (is_infinite := block.isinf()).any():
            position = first_position(is_infinite)
            found = [*np.add(position, corner).tolist(), int(block[position].sign())]
            break
    *place, sign = min(one for one in panel.peers.gather_integers(found) if one[-1])
    raise ValueError(f"x must be finite, but is {sign * math.inf} at {cell_name(tuple(place))}")
