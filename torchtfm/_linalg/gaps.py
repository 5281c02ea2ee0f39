"""Arithmetic on values with gaps, and on their masks."""

from collections.abc import Callable

import torch
from torch import Tensor


def any_in_row(mask: Tensor) -> Tensor:
    """`mask.any(-1, True)`, which on a CPU takes ten times as long."""
    return mask.view(torch.uint8).amax(-1, True).bool()


def where_known(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """An elementwise function, whose gaps put no NaN into the gradient of any other cell."""
    if not any(argument.requires_grad for argument in arguments):
        return function(*arguments)
    is_gap = function(*map(Tensor.detach, arguments)).isnan()
    known = (argument.where(~is_gap, 1) for argument in arguments)
    return function(*known).masked_fill(is_gap, torch.nan)


def quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    return where_known(torch.div, numerator, denominator)
