"""The `offset` argument: the steps from the start of a fitted series to the start of another."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int
from torchtfm._base.tracing import is_traced
from torchtfm._base.warning import DataWarning, warn

OffsetLike: TypeAlias = int | Sequence[int] | ArrayLike | None
Offset: TypeAlias = int | Tensor  # One for all, or a flat tensor with one for each member.

_LARGEST = 2**40
_INTEGERS = torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8


def check_offset(offset: object) -> int:
    """For one series. It may start before the fitted one did."""
    if isinstance(offset, (Tensor, np.ndarray, list, tuple)):
        return int(batch_offsets(offset, (), False))
    return 0 if offset is None else check_int(offset, "offset", -_LARGEST, _LARGEST)


def batch_offsets(offset: object, batch_shape: Sequence[int], has_phase: bool) -> Offset:
    """`has_phase` says whether the members are windows, under one model that has seasons."""
    if offset is None and has_phase and batch_shape and not torch.compiler.is_compiling():
        warn(
            DataWarning,
            "the model has seasons, and with no offset each window of the batch is taken to start "
            "in the phase that its fit did; pass offset= with the start of each, or offset=0",
        )
    if not isinstance(offset, (Tensor, np.ndarray, list, tuple)):
        return check_offset(offset)
    starts = _integers(offset)
    if starts.ndim and tuple(starts.shape) != tuple(batch_shape):
        wanted = f"one, or one for each of a batch of {tuple(batch_shape)}"
        raise ValueError(
            f"offset must be {wanted if batch_shape else 'one, as this call takes no batch'}, but "
            f"has shape {tuple(starts.shape)}"
        )
    if is_traced(starts) or starts.ndim:
        return starts.expand(*batch_shape).flatten() if batch_shape else starts[None]
    return check_offset(int(starts))


def _integers(offset: ArrayLike | Sequence[object]) -> Tensor:
    if isinstance(offset, Sequence):
        offset = np.array([one.tolist() if isinstance(one, Tensor) else one for one in offset])
    if isinstance(offset, np.ndarray) and offset.dtype.kind in "iu":
        return torch.from_numpy(offset.astype(np.int64))
    if isinstance(offset, Tensor) and offset.dtype in _INTEGERS:
        return offset.long()
    raise TypeError(f"offset must hold integers, which count steps, but has dtype {offset.dtype}")
