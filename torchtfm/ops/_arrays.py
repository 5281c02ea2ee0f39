"""What a tensor must be, before a kernel gets its pointer."""

from collections.abc import Sequence

import torch
from torch import Tensor


class OutOfReach(Exception):
    """No kernel serves these arguments, so the twin must."""


def dense(
    tensor: Tensor, name: str, like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None
) -> Tensor:
    """The tensor, fit to be passed as a pointer to an array of this shape."""
    dtype = dtype or like.dtype
    if tensor.shape != shape or tensor.dtype != dtype or tensor.device != like.device:
        raise ValueError(
            f"{name} must be {shape}, {dtype} on {like.device}, "
            f"but is {tuple(tensor.shape)}, {tensor.dtype} on {tensor.device}"
        )
    return tensor.contiguous()
