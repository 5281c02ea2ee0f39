"""Keeps TF32 and bfloat16 products away from the estimators, without changing any setting.

The settings are global, so changing one even for a moment would reach the caller's other threads.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchtfm._base.devices import call_converted

_PRODUCTS = frozenset(
    {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "mv", "einsum", "tensordot"}
    | {"addmm", "addmm_", "baddbmm", "baddbmm_", "addmv", "addmv_"}
    # These multiply within C++.
    | {"linalg_pinv", "pinverse", "linalg_multi_dot", "linalg_matrix_power", "cov", "corrcoef"}
)


class WideProducts(TorchFunctionMode):
    """In this thread, float32 matrix products are made in float64, which no setting coarsens."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in _PRODUCTS and _has_float32(args):
            return call_converted(func, args, kwargs or {}, Tensor.double, Tensor.float)
        return func(*args, **(kwargs or {}))


def _has_float32(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_has_float32, value))
    return isinstance(value, Tensor) and value.dtype == torch.float32


def has_coarse_products(device: torch.device) -> bool:
    if device.type == "cuda":
        return _precision("cuda") == "tf32" and not _predates_tf32(device)
    if device.type != "cpu":
        return False
    setting = _precision("mkldnn")
    return setting in ("tf32", "bf16") and _cpu_obeys(setting, torch.backends.mkldnn.enabled)


def _precision(backend: str) -> str:
    """The old interfaces write to `fp32_precision` too, and reading it never raises."""
    try:
        return str(getattr(torch.backends, backend).matmul.fp32_precision)
    except AttributeError:  # Before torch 2.9, one setting served every back end.
        coarsest = "tf32" if backend == "cuda" else "bf16"
        return {"high": "tf32", "medium": coarsest}.get(
            torch.get_float32_matmul_precision(), "ieee"
        )


def _predates_tf32(device: torch.device) -> bool:
    return torch.cuda.is_available() and torch.cuda.get_device_capability(device) < (8, 0)


@functools.cache
def _cpu_obeys(*settings: object) -> bool:
    """Few processors have the instructions. One product tells, for the settings now in force."""
    # Another thread is free of whatever tracer or mode the caller's is in.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_loses_digits).result()


def _loses_digits() -> bool:
    fine = torch.full((256, 256), 1 + 2**-20, dtype=torch.float32, device="cpu")
    return not torch.equal(fine @ torch.eye(256, dtype=torch.float32, device="cpu"), fine)
