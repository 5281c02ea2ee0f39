"""Arithmetic on values with gaps, and on their masks."""

from collections.abc import Callable

import torch
from torch import Tensor

_COUNTED_IN_A_BYTE = 128


def any_in_row(mask: Tensor) -> Tensor:
    """`mask.any(-1, True)`, which on a CPU takes ten times as long."""
    return mask.view(torch.uint8).amax(-1, True).bool()


def without(values: Tensor, cells: Tensor) -> Tensor:
    """With gaps where this mask, of the values or of their rows, is true. If nowhere, no copy."""
    return values.masked_fill(cells, torch.nan) if any_in_row(cells).any() else values


def may_hold(mask: Tensor) -> bool:
    """Whether any of it does, for work that changes nothing otherwise. A GPU would have to wait."""
    return not mask.is_cpu or bool(mask.numel() and mask.view(torch.uint8).max())


def where_known(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """An elementwise function, whose gaps put no NaN into the gradient of any other cell."""
    if not any(argument.requires_grad for argument in arguments):
        return function(*arguments)
    is_gap = function(*map(Tensor.detach, arguments)).isnan()
    known = (argument.where(~is_gap, 1) for argument in arguments)
    return function(*known).masked_fill(is_gap, torch.nan)


def quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    return where_known(torch.div, numerator, denominator)


def count_by_series(mask: Tensor) -> Tensor:
    """(..., series, 1). A sum would first copy the whole mask to integers."""
    length = mask.shape[-1]
    if length < 2 * _COUNTED_IN_A_BYTE or not mask.is_cpu or mask.stride(-1) != 1:
        return mask.sum(-1, True)
    whole = length - length % _COUNTED_IN_A_BYTE
    stretches: Tensor = mask[..., :whole].view(torch.uint8).unflatten(-1, (-1, _COUNTED_IN_A_BYTE))
    return stretches.sum(-1, dtype=torch.uint8).sum(-1, True) + mask[..., whole:].sum(-1, True)
