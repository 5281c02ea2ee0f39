"""Chooses between a kernel and its twin, by the tensor's device and the user's wish."""

from __future__ import annotations

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchtfm._base.tracing import is_recording, is_traced, is_untraced
from torchtfm._base.warning import BackendWarning, warn
from torchtfm.ops import _obstacles, _reference
from torchtfm.ops._arrays import OutOfReach
from torchtfm.ops._autotune import TWINS, AutotunedKernels
from torchtfm.ops._cpu import CpuKernels
from torchtfm.ops._library import library_path, open_library
from torchtfm.ops._native import Kernels

_BACKENDS = ("auto", "native", "reference")
_NO_GPUS = ("cpu", "meta")
_CPU = torch.device("cpu")
_CPU_TARGETS = (2, 1, 0)  # Fastest first.

_Steps = TypeVar("_Steps", bound=Callable[..., Any])

_backend: ContextVar[str] = ContextVar("torchtfm_backend", default="auto")
_devices: dict[torch.device, Kernels | AutotunedKernels | str] = {}


@functools.cache
def _load(device_type: str) -> ctypes.CDLL | str:
    """The library, or why there is none."""
    path = library_path(device_type)
    if not path.exists():
        return _obstacles.why_not_built(device_type)
    try:
        return open_library(path)
    except OSError as error:
        reason = f"the {device_type} kernels failed to load ({error}). Reinstall torchtfm"
        warn(BackendWarning, f"torchtfm uses plain PyTorch: {reason}")
        return reason


@functools.cache
def _cpu_kernels() -> CpuKernels | str:
    library = _load("cpu")
    if isinstance(library, str):
        return library
    return CpuKernels(library, next(t for t in _CPU_TARGETS if library.tfm_target_name(t)))


def _gpu_kernels(device: torch.device) -> AutotunedKernels | str:
    library = _load("cuda")
    if isinstance(library, str):
        return library
    if obstacle := _obstacles.gpu_obstacle(library, device):
        return obstacle
    kernels = Kernels(library, device.index, lambda: torch.cuda.current_stream(device).cuda_stream)
    return AutotunedKernels(kernels, lambda: torch.cuda.synchronize(device))


def _kernels_for(device: torch.device) -> Kernels | AutotunedKernels | str:
    if device.type == "cpu":
        return _cpu_kernels()
    if device.type != "cuda":
        return f"there are no kernels for {device.type}. The CPU has them, and may be faster"
    kernels = _gpu_kernels(device)
    if isinstance(kernels, str) and not isinstance(_load("cuda"), str):
        warn(BackendWarning, f"torchtfm uses plain PyTorch on {device}: {kernels}")
    return kernels


def _kernels_on(device: torch.device) -> Kernels | AutotunedKernels | str:
    return _devices.get(device) or _devices.setdefault(device, _kernels_for(device))


def unchecked_kernels(device: torch.device) -> Kernels | str:
    """A device's kernels, whatever autotuning has said of them, or why it has none."""
    kernels = _kernels_on(device)
    return kernels.unchecked if isinstance(kernels, AutotunedKernels) else kernels


def fused(steps: _Steps) -> _Steps:
    """Lets the CPU kernel of the same name do a function's work in one call.

    The function is that kernel's twin. It runs on other devices, and wherever gradients may flow.
    """

    @functools.wraps(steps)
    def wrapped(*arguments: Any) -> Any:
        return run_fused(steps, *arguments)

    return cast(_Steps, wrapped)


def kernel(twin: _Steps) -> _Steps:
    """As `fused`, for a kernel of csrc/teams, which a GPU has too."""
    TWINS[twin.__name__] = twin

    @functools.wraps(twin)
    def wrapped(*arguments: Any) -> Any:
        first, backend = arguments[0], _backend.get()
        if torch.is_grad_enabled() and not _may_need_gradients(arguments):
            with torch.no_grad():  # Else the caller's mode would change the rounding.
                return wrapped(*arguments)
        if first.is_cpu or torch.is_grad_enabled() or backend == "reference" or is_recording():
            return run_fused(twin, *arguments)
        if isinstance(kernels := _kernels_on(first.device), AutotunedKernels):
            with contextlib.suppress(OutOfReach):
                return kernels.run(twin.__name__, *arguments, even_if_slower=backend == "native")
        return twin(*arguments)

    return cast(_Steps, wrapped)


def _may_need_gradients(arguments: tuple[Any, ...]) -> bool:
    return is_traced(*arguments) or any(getattr(one, "requires_grad", 0) for one in arguments)


def run_fused(steps: Callable[..., Any], *arguments: Any) -> Any:
    first = arguments[0]
    if type(first) is Tensor and not torch.is_grad_enabled() and _backend.get() != "reference":
        # A tracer would see the memory that a kernel fills, and not the kernel.
        kernels = (
            _kernels_on(_CPU) if first.is_cpu and (is_untraced() or not is_recording()) else None
        )
        if isinstance(kernels, CpuKernels):
            try:
                return kernels.run(steps.__name__, *arguments)
            except OutOfReach:
                pass
    return steps(*arguments)


def run(op: str, *arguments: Any) -> Any:
    backend = _backend.get()
    if backend != "reference":
        kernels = _kernels_on(arguments[0].device)
        try:
            if isinstance(kernels, Kernels):
                return kernels.run(op, *arguments)
            if isinstance(kernels, AutotunedKernels):
                return kernels.run(op, *arguments, even_if_slower=backend == "native")
        except OutOfReach:
            pass
        else:
            if backend == "native":
                raise RuntimeError(f"the native back end is not available: {kernels}")
    return getattr(_reference, op)(*arguments)


def runs_natively(op: str, *arguments: Any) -> bool:
    """Whether `run` would give this call on a GPU to a kernel."""
    backend = _backend.get()
    kernels = _kernels_on(arguments[0].device) if backend != "reference" else None
    return isinstance(kernels, AutotunedKernels) and kernels.serves(
        op, *arguments, even_if_slower=backend == "native"
    )


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Choose, for a `with` block in this thread, what runs the hot loop.

    Args:
        name: `"reference"` is plain PyTorch. `"native"` is the compiled kernels, and an error where
            they are absent. `"auto"`, the default, is the kernels where they are present.

    Returns:
        A context manager.

    Example:
        >>> with tfm.use_backend("reference"):
        ...     tfm.backend_info()["backend"]
        'reference'
    """
    if name not in _BACKENDS:
        raise ValueError(f"name must be one of {_BACKENDS}, but is {name!r}")
    if name == "native" and isinstance(reason := _cpu_kernels(), str):
        raise RuntimeError(f"the native back end is not available: {reason}")
    token = _backend.set(name)
    try:
        yield
    finally:
        _backend.reset(token)


def backend_info() -> dict[str, Any]:
    """What runs the hot loop, and why. Never initialises CUDA.

    Returns:
        A dictionary. `"backend"` is `"native"` or `"reference"`, for CPU tensors. `"cpu"` and
        `"cuda"` describe each library, and `"gpus"` gives the choices made on each GPU used so far.
        Where kernels do not run, the text gives the reason and the cure.

    Example:
        >>> tfm.backend_info()["requested"]
        'auto'
    """
    cpu, cuda = _cpu_kernels(), _load("cuda")
    is_native = not isinstance(cpu, str) and _backend.get() != "reference"
    return {
        "backend": "native" if is_native else "reference",
        "requested": _backend.get(),
        "cpu": cpu if isinstance(cpu, str) else cpu.name,
        "threads": torch.get_num_threads(),
        "cuda": cuda if isinstance(cuda, str) else _describe_library(cuda),
        "gpus": {str(d): _describe(k) for d, k in [*_devices.items()] if d.type not in _NO_GPUS},
        "torch": str(torch.__version__),
    }


def _describe_library(library: ctypes.CDLL) -> str:
    obstacle = _obstacles.machine_obstacle(library)
    use = f"not used, as {obstacle}" if obstacle else "each kernel is checked at first use"
    return f"{_obstacles.describe_build(library)}; {use}"


def _describe(kernels: Kernels | AutotunedKernels | str) -> dict[str, str]:
    if not isinstance(kernels, AutotunedKernels):
        return {"all": f"reference: {kernels}"}
    if kernels.failure:
        return {"all": f"reference: {kernels.failure}"}
    if _backend.get() == "reference":
        return {"all": 'reference: use_backend("reference") is in force'}
    return kernels.choices(even_if_slower=_backend.get() == "native")
