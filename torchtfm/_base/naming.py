"""How a message names a part of `x`: by its position, or by its labels while a call has some."""

import contextlib
import contextvars
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple


class _Names(NamedTuple):
    times: Sequence[Any]
    modes: Sequence[Any]
    labels: Sequence[Sequence[Any]]


_names: contextvars.ContextVar[_Names | None] = contextvars.ContextVar("names", default=None)
_rows = contextvars.ContextVar[Sequence[Sequence[int]]]("rows", default=())


@contextlib.contextmanager
def naming(
    times: Sequence[Any], modes: Sequence[Any], labels: Sequence[Sequence[Any]]
) -> Iterator[None]:
    token = _names.set(_Names(times, modes, labels))
    try:
        yield
    finally:
        _names.reset(token)


@contextlib.contextmanager
def naming_among(rows: Sequence[Sequence[int]]) -> Iterator[None]:
    """For work on these rows of each mode, which counts its series from 0."""
    token = _rows.set(rows)
    try:
        yield
    finally:
        _rows.reset(token)


def time_name(index: tuple[int, ...]) -> object:
    """This and the others take any batch position first. Labelled data have none."""
    names = _names.get()
    return names.times[index[0]] if names else _plain(index)


def mode_name(mode: int) -> object:
    names = _names.get()
    return mode_title(names.modes[mode]) if names else mode


def default_modes(order: int) -> tuple[str, ...]:
    """The names of modes that the user has not named."""
    return tuple(f"mode {mode}" for mode in range(order))


def is_unnamed(mode: object) -> bool:
    return isinstance(mode, str) and bool(re.fullmatch(r"mode \d+", mode))


def mode_title(mode: Any) -> str:
    """What follows the word "mode" in a message: its name in quotes, or else its number."""
    return str(mode.split()[1]) if is_unnamed(mode) else repr(mode)


def row_name(mode: int, index: tuple[int, ...]) -> object:
    names = _names.get()
    return repr(names.labels[mode][index[0]]) if names else _plain(index)


def series_name(index: tuple[int, ...]) -> object:
    index = _in_panel(index)
    if names := _names.get():
        return repr(_plain(tuple(row[n] for row, n in zip(names.labels, index, strict=True))))
    return _plain(index)


def cell_name(index: tuple[int, ...]) -> object:
    return f"{time_name(index)} in {series_name(index[1:])}" if _names.get() else _in_panel(index)


def _in_panel(index: tuple[int, ...]) -> tuple[int, ...]:
    rows = _rows.get()
    first = len(index) - len(rows)
    return *index[:first], *(own[n] for own, n in zip(rows, index[first:], strict=True))


def _plain(index: tuple[Any, ...]) -> object:
    return index[0] if len(index) == 1 else index
