"""The parts that a schema is written in.

Each turns a value into plain data and back: dictionaries, lists, numbers, text and tensors.
A schema spells out every stored key, so a rename in the code is no change of format.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from torch import Tensor

Plain: TypeAlias = dict[str, Any]


class Codec(NamedTuple):
    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def _codec(part: Codec | type) -> Codec:
    """A type stands for values that are stored as they are, and checked when they are read."""
    if isinstance(part, Codec):
        return part

    def load(plain: Any) -> Any:
        if not isinstance(plain, int | part if part in (bool, float) else part):
            raise TypeError(f"a {type(plain).__name__} stands where a {part.__name__} belongs")
        return bool(plain) if part is bool else plain

    return Codec(lambda value: value, load)


def each(part: Codec | type) -> Codec:
    """A tuple, as a list."""
    dump, load = _codec(part)
    return Codec(lambda values: list(map(dump, values)), lambda plain: tuple(map(load, plain)))


def optional(part: Codec | type) -> Codec:
    dump, load = _codec(part)
    return Codec(lambda v: None if v is None else dump(v), lambda v: None if v is None else load(v))


def key(name: str, part: Codec | type = Tensor) -> Codec:
    """A field of a `record`, under this stored name."""
    dump, load = _codec(part)
    return Codec(lambda value: {name: dump(value)}, lambda plain: load(plain[name]))


def if_any(name: str) -> Codec:
    """A field that is stored as it is, and for None has no key."""
    return Codec(
        lambda value: {} if value is None else {name: value}, lambda plain: plain.get(name)
    )


def numbered(prefix: str) -> Codec:
    """A field that is a tuple of tensors, under the names `prefix_0`, `prefix_1` and so on."""

    def load(plain: Plain) -> tuple[Tensor, ...]:
        count = sum(name.startswith(f"{prefix}_") for name in plain)
        return tuple(key(f"{prefix}_{index}").load(plain) for index in range(count))

    return Codec(lambda tensors: {f"{prefix}_{k}": t for k, t in enumerate(tensors)}, load)


def record(build: Callable[..., Any], tensors: str = "", /, **fields: Codec) -> Codec:
    """An object, as a dictionary. Each keyword names an attribute, which `build` takes back.

    `tensors` lists further attributes, which are stored under their own names. A record can
    itself be a field, whose keys then join its owner's.
    """
    fields |= {name: key(name) for name in tensors.split()}

    def dump(value: object) -> Plain:
        parts = (field.dump(getattr(value, name)) for name, field in fields.items())
        return {stored: plain for part in parts for stored, plain in part.items()}

    def load(plain: Plain) -> Any:
        return build(**{name: field.load(plain) for name, field in fields.items()})

    return Codec(dump, load)
