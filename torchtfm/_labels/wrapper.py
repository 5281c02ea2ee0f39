"""Makes a function on tensors take labelled data too. Bare data pass straight through."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

from torch import Tensor

from torchtfm._base.compiling import never_compiled
from torchtfm._labels.call import Call
from torchtfm._labels.kinds import is_labelled
from torchtfm._series.source import SeriesLike

_Rest = ParamSpec("_Rest")
_Result = TypeVar("_Result")
_Result_co = TypeVar("_Result_co", covariant=True)


class TakesLabels(Protocol[_Rest, _Result_co]):
    @overload
    def __call__(
        self, x: SeriesLike, *args: _Rest.args, **keywords: _Rest.kwargs
    ) -> _Result_co: ...
    @overload
    def __call__(self, *args: Any, **keywords: Any) -> Any: ...


def labelled(
    function: Callable[Concatenate[Any, _Rest], _Result], finish: Callable[[_Result, Call], Any]
) -> TakesLabels[_Rest, _Result]:
    """`finish` puts the labels on the result."""
    first = "factors" if function.__name__ == "reconstruct" else "x"

    @never_compiled
    def with_labels(args: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        call = Call(function, args, keywords)
        return finish(call.run(), call)

    def run(*args: Any, **keywords: Any) -> Any:
        x = args[0] if args else keywords.get(first)
        if isinstance(x, Tensor) or not is_labelled(x):
            return function(*args, **keywords)
        return with_labels(args, keywords)

    return cast(TakesLabels[_Rest, _Result], functools.update_wrapper(run, function))
