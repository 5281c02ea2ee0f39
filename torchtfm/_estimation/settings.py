"""A model keeps the settings that its estimator was given, so that `backtest` can fit it alike."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

_Estimator = TypeVar("_Estimator", bound=Callable[..., Any])


def keeps(*names: str) -> Callable[[_Estimator], _Estimator]:
    """Stores these keyword arguments, where they are given, in the model that is returned."""

    def decorate(estimator: _Estimator) -> _Estimator:
        @functools.wraps(estimator)
        def run(*arguments: Any, **keywords: Any) -> Any:
            model = estimator(*arguments, **keywords)
            given = tuple((name, _plain(keywords[name])) for name in names if name in keywords)
            return dataclasses.replace(model, _settings=given) if given else model

        return cast(_Estimator, run)

    return decorate


def _plain(value: Any) -> Any:
    """Python's own numbers, which a file can hold, in place of NumPy's."""
    plain = np.asarray(value).tolist()
    return tuple(plain) if isinstance(plain, list) else plain
