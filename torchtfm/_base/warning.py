"""The classes of warning, by which users can filter them."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any, TypeAlias

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_silenced = contextvars.ContextVar[tuple[type, ...]]("silenced", default=())
_Held: TypeAlias = dict[tuple[Any, object, int], dict[str, None]]  # By category and line.
_held = contextvars.ContextVar[_Held | None]("held", default=None)
_MOST_ALIKE = 3


class TorchtfmWarning(UserWarning):
    """The base of every warning that torchtfm gives.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.TorchtfmWarning)
    """


class DataWarning(TorchtfmWarning):
    """The data have a flaw that is worked around, such as uneven times or an empty series.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.DataWarning)
    """


class OutlierWarning(DataWarning):
    """Some values are wild, such as typos and sentinels, or a stretch is unlike all the rest.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.OutlierWarning)
    """


class FitWarning(TorchtfmWarning):
    """A fit may not mean what it seems to, as when it has not converged or is not stationary.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.FitWarning)
    """


class RankWarning(FitWarning):
    """A rank rule found no factor, or ran into `max_rank`.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.RankWarning)
    """


class ForecastWarning(TorchtfmWarning):
    """A forecast explodes or overfits.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.ForecastWarning)
    """


class BackendWarning(TorchtfmWarning):
    """The native kernels cannot run, so plain PyTorch does. Only the speed changes.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("ignore", tfm.BackendWarning)
    """


@contextlib.contextmanager
def silenced(*categories: type[TorchtfmWarning]) -> Iterator[None]:
    """In this thread, for work that would repeat a warning, or whose result the user never gets."""
    token = _silenced.set((*_silenced.get(), *categories))
    try:
        yield
    finally:
        _silenced.reset(token)


class Abridged:
    """For work on many parts of a panel. Of the warnings from each place, it gives a few.

    It is a class, since the frames of `contextlib` would pass for the user's.
    """

    def __enter__(self) -> None:
        self._held: _Held = {}
        self._token = _held.set(self._held)

    def __exit__(self, *_: object) -> None:
        _held.reset(self._token)
        for (category, *_place), distinct in self._held.items():
            messages = list(distinct)[:_MOST_ALIKE]
            if rest := len(distinct) - len(messages):
                messages[-1] += f" (likewise in {rest} more of the panel's tiles)"
            for message in messages:
                warn(category, message)


def warn(category: type[TorchtfmWarning], message: str) -> None:
    """Warn from the user's own line, however deep in the package we are."""
    if issubclass(category, _silenced.get()):
        return
    if (held := _held.get()) is not None:
        caller = sys._getframe(1)
        held.setdefault((category, caller.f_code, caller.f_lineno), {})[message] = None
        return
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
