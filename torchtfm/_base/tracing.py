"""What `torch.compile`, `torch.export`, `jit.trace`, `make_fx` and `torch.func` need of us."""

import functools
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_jit: Any = torch.jit  # Its tracer has no types.


class _State(threading.local):
    is_untraced = False


_state = _State()


class Untraced:
    """For work that reads values, and so cannot be traced: within it, nothing asks again."""

    def __enter__(self) -> None:
        self._was, _state.is_untraced = _state.is_untraced, True

    def __exit__(self, *_: object) -> None:
        _state.is_untraced = self._was


def is_untraced() -> bool:
    return not torch.compiler.is_compiling() and _state.is_untraced


def is_recording() -> bool:
    """Whether operations go into a graph, in which a branch on values would be fixed for good."""
    if torch.compiler.is_compiling() or _jit.is_tracing():
        return True
    proxies = sys.modules.get("torch.fx.experimental.proxy_tensor")
    return proxies is not None and proxies.get_proxy_mode() is not None


def is_wrapped(*values: object) -> bool:
    """Whether some are within `vmap` or another of `torch.func`, and so have no memory to read."""
    return any(isinstance(value, Tensor) and _is_wrapper(value) for value in values)


def _is_wrapper(tensor: Tensor) -> bool:
    if not hasattr(torch.func, "debug_unwrap"):  # torch 2.6 has only the private way to ask.
        return torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    return torch.func.debug_unwrap(tensor) is not tensor


def is_traced(*values: object) -> bool:
    """If so, code can check their shapes, but must not look at their values."""
    return is_recording() or is_wrapped(*values) or any(getattr(v, "is_meta", 0) for v in values)


def traceable(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For one that branches on shapes only to check them, of which `jit.trace` need not warn."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        if not _jit.is_tracing():
            return function(*arguments, **keywords)
        with warnings.catch_warnings(action="ignore", category=_jit.TracerWarning):
            return function(*arguments, **keywords)

    return run


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, put off until it is needed, as it takes a second to import."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        eager = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return cast(_Result, eager(*arguments, **keywords))

    return run
