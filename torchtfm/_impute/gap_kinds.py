"""Sorts gaps by what is left to go on, since the best way to fill them differs."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._timeseries.parts import count_by_series, in_parts

SHORT, LONG, BLACKOUT = KINDS = range(3)

_REACH = 2
_BLACKOUT_SHARE = 0.9


def gap_kinds(seen: Tensor) -> Tensor:
    """For each cell: is nearly every series missing then, or else is its own seen close by?"""
    is_near = seen.clone()
    for lag in range(1, _REACH + 1):
        is_near[:, lag:] |= seen[:, :-lag]
        is_near[:, :-lag] |= seen[:, lag:]
    kinds = torch.full_like(seen, LONG, dtype=torch.uint8).masked_fill_(is_near, SHORT)
    return kinds.masked_fill_(blackouts(seen), BLACKOUT)


@in_parts
def by_kind(kinds: Tensor, values: Tensor) -> Tensor:
    """For each cell, the one of these values that goes with its kind."""
    return values[kinds.long()]


def blackouts(seen: Tensor) -> Tensor:
    """The times at which nearly all series are missing."""
    return count_by_series(seen.T)[:, 0] <= (1 - _BLACKOUT_SHARE) * seen.any(1).sum()
