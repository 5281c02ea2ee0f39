"""The modes and labels of a series, and the places that users name by them."""

import itertools
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchtfm._base.checks import listing
from torchtfm._base.naming import is_unnamed, mode_title
from torchtfm._base.text import folded, printable


class Axes(NamedTuple):
    modes: tuple[Any, ...]
    labels: tuple[tuple[Any, ...], ...]

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    def cells(self) -> tuple[Any, ...]:
        """Each series' labels, in row-major order. With one mode they need no tuple."""
        return self.labels[0] if len(self.labels) == 1 else tuple(itertools.product(*self.labels))

    def caption(self, index: Sequence[Any], separator: str = ", ") -> str:
        """A series' labels after the names of their modes, for a picture."""
        parts = (title_of(row[n]) for row, n in zip(self.labels, index, strict=True))
        return separator.join(
            part
            if is_unnamed(mode) or part.startswith(f"{mode} ")
            else f"{printable(mode)}: {part}"
            for mode, part in zip(self.modes, parts, strict=True)
        )

    def title(self, place: int) -> str:
        """Of the series at this place in row-major order."""
        index = np.unravel_index(place, self.dims)
        return title_of(tuple(row[n] for row, n in zip(self.labels, index, strict=True)))


def title_of(label: Any) -> str:
    """Of a row, a series or a time. A date is shown without its midnight."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(printable(part).removesuffix(" 00:00:00") for part in parts)


def find_mode(name: object, modes: Sequence[Any]) -> int | None:
    """By its name, or else by its number, which may count from the end."""
    if isinstance(name, bool) or not isinstance(name, Hashable):
        return None
    if name in modes:
        return modes.index(name)
    is_number = isinstance(name, int | np.integer) and -len(modes) <= name < len(modes)
    return int(name) % len(modes) if is_number else None  # type: ignore[call-overload]


def mode_of(name: object, axes: Axes) -> int:
    if (mode := find_mode(name, axes.modes)) is None:
        raise ValueError(
            f"mode must be a mode's name or number, but is {name!r}; the modes are "
            f"{listing(list(map(repr, axes.modes)))}"
        )
    return mode


def row_of(entry: Any, axes: Axes, mode: int, name: str, *, or_place: bool = True) -> int:
    """By its label, or else by its place, which may count from the end."""
    labels = axes.labels[mode]
    if _has(labels, entry):
        return labels.index(entry)
    if or_place and is_place(entry) and -len(labels) <= entry < len(labels):
        return int(entry) % len(labels)
    alike = [one for one in labels if folded(str(one)) == folded(str(entry))]
    others = [own for own, row in zip(*axes, strict=True) if row is not labels and _has(row, entry)]
    raise ValueError(
        f"{name} names {entry!r}, but mode {mode_title(axes.modes[mode])} has the labels "
        f"{listing(list(map(repr, alike or labels)), 8)}"
        + (f"; that label is of mode {mode_title(others[0])}" if others else "")
    )


def is_place(entry: Any) -> bool:
    return isinstance(entry, numbers.Integral) and not isinstance(entry, bool)


def _has(labels: Sequence[Any], entry: Any) -> bool:
    """True is no label of a mode of numbers, though it equals 1."""
    return entry in labels and (
        not isinstance(entry, bool) or isinstance(labels[0], bool | np.bool_)
    )


def series_of(key: Any, axes: Axes, name: str) -> tuple[int, ...]:
    order, key = len(axes.modes), tuple(key) if isinstance(key, list) else key
    is_whole = order == 1 and (not isinstance(key, tuple) or key in axes.labels[0])
    entries = (key,) if is_whole else key
    if not isinstance(entries, tuple) or len(entries) != order:
        raise ValueError(
            f"{name} must name a series by a label for each of the modes {axes.modes}, as in "
            f"{tuple(row[0] for row in axes.labels)}, but names {key!r}"
        )
    return tuple(row_of(entry, axes, mode, name) for mode, entry in enumerate(entries))
