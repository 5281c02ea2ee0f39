"""Why the kernels cannot run, and the cure. Nothing here starts CUDA unless it is given a GPU."""

from __future__ import annotations

import ctypes
import json
from pathlib import Path

import torch

from torchtfm.ops._library import DEVICE_ERROR

# The CUDA runtime's codes for a card that the library has no code for, or PTX that is too new.
_NO_CODE, _NEWER_PTX = (98, 209), 222


def why_not_built(device_type: str) -> str:
    try:
        record = Path(__file__).with_name("not_built.json").read_text(encoding="utf-8")
        cause = json.loads(record)[device_type]
    except (OSError, ValueError, KeyError):
        cause = "the install left no word of why. Reinstall torchtfm with `pip install -v`"
    return f"the {device_type} kernels were not built: {cause}"


def driver_version() -> int | None:
    """The latest CUDA that the driver supports, as 12040 for 12.4."""
    version = ctypes.c_int()
    try:
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(version))
    except (OSError, AttributeError):
        return None
    return version.value or None


def dotted(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"


def describe_build(library: ctypes.CDLL) -> str:
    architectures = library.tfm_architectures().decode().replace("/", ", ")
    return f"built with CUDA {dotted(library.tfm_toolkit_version())} for {architectures}"


def machine_obstacle(library: ctypes.CDLL) -> str | None:
    """What keeps the CUDA library from every GPU of this machine."""
    if torch.version.cuda is None and not torch.version.hip:
        return "this PyTorch has no CUDA. Install a CUDA build of it"
    return _driver_obstacle(library)


def gpu_obstacle(library: ctypes.CDLL, device: torch.device) -> str | None:
    """What keeps the CUDA library from a GPU that PyTorch is using."""
    status = library.tfm_check_target(device.index)
    if not status and not torch.version.hip:
        return None
    if obstacle := _driver_obstacle(library):
        return obstacle
    if status - DEVICE_ERROR in _NO_CODE:
        major, minor = torch.cuda.get_device_capability(device)
        return (
            f"the kernels were {describe_build(library)}, but {device} is a {major}.{minor}. "
            f"Reinstall with TORCH_CUDA_ARCH_LIST={major}.{minor} and an nvcc that knows it"
        )
    if status - DEVICE_ERROR == _NEWER_PTX:
        return (
            f"the kernels were {describe_build(library)}, and the driver is too old to compile "
            f"them for {device}. Update it, or reinstall torchtfm with TORCH_CUDA_ARCH_LIST=native"
        )
    text = library.tfm_status_text(status).decode()
    return f"CUDA refused to load the kernels on {device}: {text}. Check the driver with nvidia-smi"


def _driver_obstacle(library: ctypes.CDLL) -> str | None:
    if torch.version.hip:
        return "this PyTorch is for AMD's GPUs, and the kernels are for NVIDIA's"
    driver, toolkit = driver_version(), library.tfm_toolkit_version()
    if driver is None:
        return "there is no driver for NVIDIA's GPUs. Install one"
    if driver // 1000 < toolkit // 1000:  # Within a major version, an older driver will do.
        return (
            f"the kernels were built with CUDA {dotted(toolkit)}, but the driver supports only "
            f"{dotted(driver)}. Update the driver, or reinstall torchtfm with CUDA_HOME at a "
            f"CUDA {driver // 1000} toolkit"
        )
    return None
