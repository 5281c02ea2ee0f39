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


def _checked(stored: Any, convert: Callable[[Any], Any] = lambda value: value) -> Codec:
    def load(plain: Any) -> Any:
        if not isinstance(plain, stored):
            raise TypeError(f"a {type(plain).__name__} stands where it does not belong")
        return convert(plain)

    return Codec(lambda value: value, load)


ANYTHING, TENSOR, TEXT = _checked(object), _checked(Tensor), _checked(str)
FLAG, INTEGER, REAL = _checked(int, bool), _checked(int), _checked(int | float)


def each(codec: Codec) -> Codec:
    """A tuple, as a list."""
    return Codec(lambda v: list(map(codec.dump, v)), lambda v: tuple(map(codec.load, v)))


def optional(codec: Codec) -> Codec:
    return Codec(
        lambda value: None if value is None else codec.dump(value),
        lambda plain: None if plain is None else codec.load(plain),
    )


def key(name: str, codec: Codec = TENSOR) -> Codec:
    """A field of a `record`, under this stored name."""
    return Codec(lambda value: {name: codec.dump(value)}, lambda plain: codec.load(plain[name]))


def numbered(prefix: str) -> Codec:
    """A field that is a tuple of tensors, under the names `prefix_0`, `prefix_1` and so on."""

    def load(plain: Plain) -> tuple[Tensor, ...]:
        count = sum(name.startswith(f"{prefix}_") for name in plain)
        return tuple(TENSOR.load(plain[f"{prefix}_{index}"]) for index in range(count))

    return Codec(lambda tensors: {f"{prefix}_{k}": t for k, t in enumerate(tensors)}, load)


def record(build: Callable[..., Any], tensors: str = "", /, **fields: Codec) -> Codec:
    """An object, as a dictionary. Each keyword names an attribute, which `build` takes back.

    `tensors` lists further attributes, which are stored under their own names, less any leading
    underscore. A record can itself be a field, whose keys then join its owner's.
    """
    fields |= {name: key(name.lstrip("_")) for name in tensors.split()}

    def dump(value: object) -> Plain:
        parts = (field.dump(getattr(value, name)) for name, field in fields.items())
        return {stored: plain for part in parts for stored, plain in part.items()}

    def load(plain: Plain) -> Any:
        return build(**{name: field.load(plain) for name, field in fields.items()})

    return Codec(dump, load)
