"""Finds the series that do not exist, where one mode is nested in another."""

import itertools

import torch
from torch import Tensor

_NESTED_SHARE = 0.8  # Of the shops that lie in just one region. A few have moved, or share a name.


def may_be_nested(is_gap: Tensor) -> Tensor:
    """From the (..., series) cells of one time. With two regions or more, half of them are gaps."""
    return is_gap.sum(-1) >= _NESTED_SHARE / 2 * is_gap.shape[-1]


def absent_series(x: Tensor) -> Tensor | None:
    """For (T, d_1, ..., d_K): a mask of the pairs, such as a shop and another region than its own.

    It is None if no mode is nested. Other series that were never seen do exist, and are guessed.
    """
    if x.ndim < 3 or not may_be_nested(x[-1].flatten().isnan()):
        return None
    return absent_among(~x.isnan().all(0))


def absent_among(is_seen: Tensor) -> Tensor | None:
    absent = torch.zeros_like(is_seen)
    for pair in itertools.combinations(range(is_seen.ndim), 2):
        others = [axis for axis in range(is_seen.ndim) if axis not in pair]
        exists = is_seen.any(others, True) if others else is_seen
        counts = [exists.sum(axis, True) for axis in pair]
        for parents, children in (counts, counts[::-1]):
            is_nested = (parents == 1).sum() >= _NESTED_SHARE * (parents > 0).sum()
            absent |= ~exists & (parents > 0) & is_nested & ((children > 0).sum() > 1)
    return absent if absent.any() else None
