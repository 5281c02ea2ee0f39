"""Keeps the temporaries of work on each series small."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, cast

from torch import Tensor

_PARTS = 12
_SMALLEST_PART = 1 << 16

_Arguments = ParamSpec("_Arguments")


def in_parts(function: Callable[_Arguments, Tensor]) -> Callable[_Arguments, Tensor]:
    """Runs a function of each series on a few at a time. Its matrices have a row for each."""

    @functools.wraps(function)
    def run(rows: Tensor, *others: Any) -> Tensor:
        call: Callable[..., Tensor] = function
        step = max(-(-len(rows) // _PARTS), _SMALLEST_PART // rows.shape[1])
        if step >= len(rows):
            return call(rows, *others)
        result = None
        for start in range(0, len(rows), step):
            span = slice(start, start + step)
            part = call(*(v[span] if getattr(v, "ndim", 0) == 2 else v for v in (rows, *others)))
            result = part.new_empty(len(rows), *part.shape[1:]) if result is None else result
            result[span] = part
        return cast(Tensor, result)

    return cast(Callable[_Arguments, Tensor], run)
