"""Nested named tuples as plain dictionaries, lists and tensors, which is how they are stored.

So the names of their fields are part of the file format, and the names of their classes are not.
"""

from __future__ import annotations

import types
import typing
from typing import Any


def to_plain(value: Any) -> Any:
    if hasattr(value, "_fields"):
        return {name: to_plain(field) for name, field in value._asdict().items()}
    return [to_plain(entry) for entry in value] if isinstance(value, tuple) else value


def from_plain(kind: Any, plain: Any) -> Any:
    """The value of type `kind` that `plain` stands for."""
    if isinstance(kind, types.UnionType):  # Only ever with None.
        return None if plain is None else from_plain(typing.get_args(kind)[0], plain)
    if typing.get_origin(kind) is tuple:
        return tuple(from_plain(typing.get_args(kind)[0], entry) for entry in plain)
    if hasattr(kind, "_fields"):
        kinds = typing.get_type_hints(kind)
        return kind(*(from_plain(kinds[name], plain[name]) for name in kind._fields))
    if not isinstance(plain, int | float if kind is float else kind):
        raise TypeError(f"a {type(plain).__name__} stands where a {kind.__name__} belongs")
    return plain
