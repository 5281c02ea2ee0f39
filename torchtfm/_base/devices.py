"""Moves values between the host and a device, and through the CPU for what a device lacks."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.overrides import TorchFunctionMode

# MPS has these, but its QR of m rows asks for m x m numbers (PyTorch issue 187567), and in torch
# 2.14.0 its SVD, which the others call, fails above 8,192 (issue 195937). Both raise RuntimeError.
_UNSAFE = frozenset(
    f"linalg_{name}" for name in ("qr", "svd", "svdvals", "pinv", "matrix_norm", "matrix_rank")
)


def sent(values: Tensor | ArrayLike, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Host values on the device of `like`, with no wait. Floats take its dtype, by default."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.asarray(values))
    dtype = dtype or (like.dtype if tensor.dtype.is_floating_point else tensor.dtype)
    tensor = tensor if tensor.dtype == dtype else tensor.to(dtype)
    # Only CUDA is known to have read the values by the time that the call returns.
    return tensor if like.is_cpu else tensor.to(like.device, non_blocking=like.is_cuda)


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """On the device, or on the CPU if the device has no such dtype."""
    return tensor.to(device if tensor.dtype != torch.float64 or has_float64(device) else "cpu")


def widened(tensor: Tensor) -> Tensor:
    """In float64, and so on the CPU if its device has none."""
    return (tensor if has_float64(tensor.device) else tensor.cpu()).double()


class CpuFallback(TorchFunctionMode):
    """In this thread, what the device lacks, or cannot be trusted with, runs on the CPU."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_unsafe = getattr(func, "__name__", "") in _UNSAFE and not args[0].is_cpu
        if not is_unsafe:
            with contextlib.suppress(NotImplementedError):
                return func(*args, **(kwargs or {}))
        return call_converted(
            func, args, kwargs or {}, Tensor.cpu, lambda result: result.to(self._device)
        )


def call_converted(
    func: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    there: Callable[[Tensor], Tensor],
    back: Callable[[Tensor], Tensor],
) -> Any:
    """Calls a torch function on converted tensors, and converts what it returns or overwrites."""
    name = getattr(func, "__name__", "")
    out = args[0] if name.endswith("_") and not name.endswith("__") else kwargs.get("out")
    options = {key: map_tensors(there, value) for key, value in kwargs.items() if key != "out"}
    result = map_tensors(back, func(*map_tensors(there, args), **options))
    return result if out is None else out.copy_(result)


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Through nested lists and tuples, which keep their types."""
    if isinstance(value, tuple | list):
        rebuild = getattr(value, "_make", type(value))
        return rebuild([map_tensors(change, part) for part in value])
    return change(value) if isinstance(value, Tensor) else value


def converted(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`map_tensors` through dataclasses too. A part that is shared stays shared."""
    done: dict[int, Any] = {}

    def visit(part: Any) -> Any:
        if id(part) not in done:
            if dataclasses.is_dataclass(part) and not isinstance(part, type):
                names = (field.name for field in dataclasses.fields(part) if field.init)
                new: Any = dataclasses.replace(part, **{n: visit(getattr(part, n)) for n in names})
            elif isinstance(part, tuple):
                new = getattr(part, "_make", tuple)(map(visit, part))
            else:
                new = map_tensors(change, part)
            done[id(part)] = new
        return done[id(part)]

    return visit(value)
