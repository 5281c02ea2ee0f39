"""Measures what the hardware can do at best."""

from __future__ import annotations

import ctypes
import functools
import runpy
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch

import torchtfm as tfm
from benchmarks.measure import seconds

_HERE = Path(__file__).parent
_STEPS = 1_000_000


def _least_seconds(run: Callable[[], object]) -> float:
    return min(seconds(run) for _ in range(3))


@functools.cache
def _loops() -> ctypes.CDLL:
    toolchain = runpy.run_path(str(_HERE.parent / "csrc" / "toolchain.py"))
    target = tfm.backend_info()["cpu"]
    flags = [
        *("-O3", "-fopenmp", "-fPIC", "-shared", "-ffp-contract=fast"),
        *toolchain["X86_TARGETS"].get(target, []),
        f"-DVECTOR_BYTES={ {'avx512': 64, 'avx2': 32}.get(target, 16) }",
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "peak.so")
        toolchain["run"]([*toolchain["host_compiler"](), *flags, _HERE / "peak.cpp", "-o", path])
        library = ctypes.CDLL(str(path))
    integers, sink = (ctypes.c_int, ctypes.c_int64), ctypes.POINTER(ctypes.c_double)
    library.multiply_add.argtypes = [*integers, ctypes.c_double, sink]
    library.multiply_add.restype = ctypes.c_double
    library.read_all.argtypes = [ctypes.c_int, ctypes.c_void_p, ctypes.c_int64, sink]
    return library


def multiply_adds_per_second(like: torch.Tensor) -> float:
    """On a GPU, the rate of a large matrix product stands in for the peak."""
    if not like.is_cpu:
        square = like.new_ones(4096, 4096)
        return 4096**3 / _least_seconds(lambda: square @ square)
    run = functools.partial(
        _loops().multiply_add, torch.get_num_threads(), _STEPS, 0.5, ctypes.c_double()
    )
    return run() * 8 / like.element_size() / _least_seconds(run)


def bytes_per_second(x: torch.Tensor) -> float:
    """Reading `x`, from whichever cache or memory holds data of its size."""
    if not x.is_cpu:
        return x.nbytes / _least_seconds(x.sum)
    arguments = torch.get_num_threads(), x.data_ptr(), x.nbytes, ctypes.c_double()
    return x.nbytes / _least_seconds(lambda: _loops().read_all(*arguments))
