"""Keeps work that branches on its data out of compiled graphs."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import torch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, put off until it is needed, as it takes a second to import."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        eager = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return cast(_Result, eager(*arguments, **keywords))

    return run
