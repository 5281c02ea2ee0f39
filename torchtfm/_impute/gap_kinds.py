"""Sorts gaps by what is left to go on, since the best way to fill them differs."""

import torch
from torch import Tensor

from torchtfm._impute import tuning
from torchtfm._linalg.gaps import any_in_row
from torchtfm._timeseries.parts import in_parts

SHORT, LONG, BLACKOUT = KINDS = range(3)


def gap_kinds(observed: Tensor) -> Tensor:
    """For each cell: is nearly every series missing then, or else is its own seen close by?"""
    is_near = observed.clone()
    for lag in range(1, tuning.SHORT_GAP_REACH + 1):
        is_near[:, lag:] |= observed[:, :-lag]
        is_near[:, :-lag] |= observed[:, lag:]
    kinds = torch.full_like(observed, LONG, dtype=torch.uint8).masked_fill_(is_near, SHORT)
    return kinds.masked_fill_(blackouts(observed), BLACKOUT)


@in_parts
def by_kind(kinds: Tensor, values: Tensor) -> Tensor:
    """For each cell, the one of these values that goes with its kind."""
    return values[kinds.long()]


def blackouts(observed: Tensor) -> Tensor:
    """The times at which nearly all series are missing."""
    return (
        observed.sum(0, dtype=torch.int32)
        <= (1 - tuning.BLACKOUT_SHARE) * any_in_row(observed).sum()
    )
