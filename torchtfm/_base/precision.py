"""Keeps autocast and TF32 away from the estimators, and leaves the caller's settings as found."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch

_MATMULS: tuple[Any, ...] = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]


class _ExactMatmul:
    """The setting is global, so the first thread in changes it and the last one out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                settings = [(matmul, matmul.fp32_precision) for matmul in _MATMULS]
                self._saved = [pair for pair in settings if pair[1] not in ("ieee", "none")]
                for matmul, _ in self._saved:
                    matmul.fp32_precision = "ieee"
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for matmul, precision in self._saved:
                    matmul.fp32_precision = precision


_exact_matmul = _ExactMatmul()


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def _eagerly(device: torch.device) -> Iterator[None]:
    with _exact_matmul, _without_autocast(device):
        yield


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    # A compiled graph cannot hold a lock or change a global setting.
    return _without_autocast(device) if torch.compiler.is_compiling() else _eagerly(device)
