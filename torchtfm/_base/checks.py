"""Turns users' arguments into checked values, or into errors that name the cause."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import has_float64
from torchtfm._base.extras import is_instance
from torchtfm._base.naming import cell_name

ArrayLike: TypeAlias = Tensor | NDArray[Any]
RankLike: TypeAlias = int | Sequence[int]


class _Borrowed:
    """Shows a read-only array as writable. torch insists on that, though we never write."""

    def __init__(self, array: NDArray[Any]) -> None:
        self.array = array
        self.__array_interface__ = {**array.__array_interface__, "data": (array.ctypes.data, False)}


def working_dtype(
    dtype: torch.dtype | np.dtype[Any], name: str, device: torch.device | None = None
) -> torch.dtype:
    """float32 for single precision and below; else float64, where the device has it."""
    if isinstance(dtype, torch.dtype):
        is_real, is_float = not dtype.is_complex, dtype.is_floating_point
    else:
        is_real, is_float = dtype.kind in "biuf", dtype.kind == "f"
    if not is_real:
        raise TypeError(f"{name} must hold real numbers, but has dtype {dtype}")
    is_single = (is_float and dtype.itemsize <= 4) or not (device is None or has_float64(device))
    return torch.float32 if is_single else torch.float64


def as_tensor(value: object, name: str) -> Tensor:
    """A float32 or float64 tensor, which shares the input's memory where it can."""
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense, but has layout {value.layout}; use to_dense()")
        if value.dtype not in (torch.float64, torch.float32):
            value = value.to(working_dtype(value.dtype, name, value.device))
        # The kernels read memory directly, and would miss a negation that torch has put off.
        return value.resolve_neg()
    if not isinstance(value, np.ndarray):
        raise TypeError(
            f"{name} must be a tensor or a NumPy array, but is a {type(value).__name__}"
            f"{_way_in(value, name)}"
        )
    dtype = np.float32 if working_dtype(value.dtype, name) == torch.float32 else np.float64
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(dtype), np.nan)
    array = np.require(value, dtype, ["C", "A", "E"])
    if any(stride < 0 for stride in array.strides):  # A reversed axis of size 1 passes as C order.
        array = array.copy()
    return torch.from_numpy(array if array.flags.writeable else np.asarray(_Borrowed(array)))


def _way_in(value: object, name: str) -> str:
    if is_instance(value, "xarray", "Dataset"):
        return "; pick one variable, or make them a mode with to_dataarray()"
    if hasattr(value, "labels") or hasattr(value, "loc"):
        return "; pass its .values"
    if name == "x" and hasattr(value, "schema"):
        return "; make a Panel of it with from_frame"
    return ""


def check_series_shape(shape: tuple[int, ...], batch_dims: int = 0) -> None:
    if len(shape) < batch_dims + 2:
        batch = f" after its {batch_dims} batch axes" if batch_dims else ""
        raise ValueError(
            f"x must have shape (T, d_1, ..., d_K){batch}, time first and K >= 1, but has shape "
            f"{shape}; for one scalar series pass x[..., None]"
        )
    check_not_empty(shape, "x")


def check_not_empty(shape: tuple[int, ...], name: str) -> None:
    if any(size == 0 for size in shape):
        raise ValueError(f"{name} has an empty axis: its shape is {shape}")


def check_finite(tensor: Tensor, name: str, *, allow_nan: bool = False) -> None:
    bad = tensor.isinf() if allow_nan else ~tensor.isfinite()
    if bad.any():
        position = first_position(bad)
        place = cell_name(position) if name == "x" else position
        raise ValueError(f"{name} must be finite, but is {tensor[position].item()} at {place}")


def first_position(mask: Tensor) -> tuple[int, ...]:
    flat = int(mask.flatten().view(torch.uint8).argmax())
    return tuple(int(i) for i in np.unravel_index(flat, tuple(mask.shape)))


# Here and in other traced code, `isinstance` takes a tuple, as torch 2.6 cannot compile a union.
def check_int(value: object, name: str, low: int, high: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)):
        limits = f"at least {low}" if high is None else f"from {low} to {high}"
        raise TypeError(f"{name} must be an integer, {limits}, but is {value!r}")
    if value < low or (high is not None and value > high):
        limits = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {limits}, but is {value}")
    return int(value)


def check_real(
    value: object, name: str, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from `low` to `high`; strictly more than `low` if `above`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    number = float(value)
    if not (math.isfinite(number) and low <= number <= high) or (above and number == low):
        upper = f" and at most {high}" if high < math.inf else ""
        raise ValueError(
            f"{name} must be finite, {'above' if above else 'at least'} {low}{upper}, "
            f"but is {value}"
        )
    return number


def check_share(value: object, name: str) -> float:
    share = check_real(value, name, -math.inf)
    if not 0 < share < 1:
        raise ValueError(f"{name} must be a share above 0 and below 1, such as 0.9, but is {value}")
    return share


def check_flag(value: object, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} must be True or False, but is {value!r}")
    return bool(value)


def check_choice(value: object, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")
    return value


def per_mode(value: object, name: str, dims: Sequence[int], low: int = 1) -> tuple[int, ...]:
    """One integer for each mode, from `low` to the mode's size. A lone integer serves them all."""
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    values = list(value) if isinstance(value, list | tuple) else [value] * len(dims)
    if len(values) != len(dims):
        raise ValueError(
            f"{name} must have one entry for each of the {len(dims)} modes, whose sizes are "
            f"{tuple(dims)}, but is {value!r}"
        )
    return tuple(
        check_int(entry, f"{name} of mode {mode}", low, size)
        for mode, (entry, size) in enumerate(zip(values, dims, strict=True))
    )


def check_index(value: object, name: str, dims: Sequence[int]) -> tuple[int, ...]:
    """A series' place in each mode, which may count from the end. One mode needs no tuple."""
    entries = tuple(value) if isinstance(value, list | tuple) else (value,)
    if len(entries) != len(dims):
        raise ValueError(f"{name} must have a row of each of {len(dims)} modes, but is {value!r}")
    return tuple(
        check_int(entry, f"the row of mode {mode} in {name}", -size, size - 1) % size
        for mode, (entry, size) in enumerate(zip(entries, dims, strict=True))
    )


def listing(items: Sequence[object], most: int = 20) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def any_of(names: Sequence[str]) -> str:
    """Such as "a, b or c"."""
    return " or ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def is_missing(cell: Any) -> bool:
    return cell is None or type(cell).__name__ == "NAType" or cell != cell
