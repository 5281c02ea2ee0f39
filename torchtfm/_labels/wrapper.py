"""Makes a function on tensors take labelled data too. Bare data pass straight through."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchtfm._base.tracing import never_compiled
from torchtfm._labels.call import Call, Traits
from torchtfm._labels.kinds import is_labelled
from torchtfm._labels.reference import describe


def labelled(
    function: Callable[..., Any],
    finish: Callable[[Any, Call], Any] = lambda result, call: result,
    *,
    counts_steps: bool | Callable[[Call], bool] = False,
    looks_ahead: bool = False,
    takes_table: bool = False,
    **defaults: Any,
) -> Callable[..., Any]:
    """`finish` puts the labels on the result. `defaults` are those of `**options` that differ.

    Editors and type checkers read `functions.pyi` instead, which `make stubs` writes.
    """
    first = next(iter(inspect.signature(function).parameters))

    @never_compiled
    def with_labels(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        call = Call(function, Traits(counts_steps, looks_ahead, takes_table), args, keywords)
        return finish(call.run(), call)

    def run(*args: Any, **keywords: Any) -> Any:
        x = args[0] if args else keywords.get(first)
        if isinstance(x, Tensor) or not is_labelled(x):
            return function(*args, **keywords)
        return with_labels(args, keywords)

    describe(functools.update_wrapper(run, function), defaults)
    return run
