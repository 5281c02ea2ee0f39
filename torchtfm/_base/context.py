"""The conditions under which all our arithmetic runs. Each holds for the calling thread alone."""

import contextlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch

from torchtfm._base.devices import CpuFallback
from torchtfm._base.precision import WideProducts, has_coarse_products

_COMPLETE_DEVICES = ("cpu", "cuda", "meta")


def computing_on(device: torch.device) -> AbstractContextManager[Any]:
    """No autocast, no TF32, and the CPU for operators that the device lacks."""
    # In a compiled graph, the compiler chooses how products are made.
    return _without_autocast(device) if torch.compiler.is_compiling() else _eagerly(device)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def _eagerly(device: torch.device) -> AbstractContextManager[Any]:
    mode: AbstractContextManager[Any]
    if device.type not in _COMPLETE_DEVICES:
        mode = CpuFallback(device)
    elif has_coarse_products(device):
        mode = WideProducts()
    else:
        return _without_autocast(device)
    return _both(_without_autocast(device), mode)


@contextlib.contextmanager
def _both(outer: AbstractContextManager[Any], inner: AbstractContextManager[Any]) -> Iterator[None]:
    with outer, inner:
        yield
