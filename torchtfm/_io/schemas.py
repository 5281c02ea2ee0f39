"""The register of stored kinds, and the migrations that bring older data up to date."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torchtfm._io.fields import Codec, Plain
from torchtfm._io.labels import LABEL_KEYS

VERSION = 5


def _to_version_4(plain: Plain) -> Plain:
    """Earlier models have whole periods, and no effects or correction outside their members."""
    plain = {"categories": None, "periods": [], **plain}
    if "state" not in plain:
        return plain
    form = {"fractional_seasons": [], "uses_calendar": False, "nonlinear": False}
    state = {"effects": None, "marginal_effects": [], "correction": None, **plain["state"]}
    state["form"] = form | state["form"]
    return {"steps": [], "restoration": None, "reshaping": None, **plain, "state": state}


def _to_version_5(plain: Plain) -> Plain:
    """Earlier models screen nothing, and treat every series alike."""
    if "state" not in plain:
        return plain
    state: Plain = {"lives": None, "lumpy": None, "vetting": None, **plain["state"]}
    state["form"] = {"is_robust": False, **state["form"]}
    state["ensemble"] = {"tilts": None, **state["ensemble"]}
    state["spread"] = {"correlations": None, **state["spread"]}
    return {"apart": None, **plain, "state": state}


# Each takes data of its version to the next. Version 2 only added kinds and optional tensors.
_MIGRATIONS: dict[int, Callable[[Plain], Plain]] = {
    1: lambda plain: plain,
    2: lambda plain: dict.fromkeys(LABEL_KEYS) | plain,
    3: _to_version_4,
    4: _to_version_5,
}


class Schema(NamedTuple):
    kind: str  # The stored name, which never changes.
    codec: Codec
    # Refuses parts that do not belong together, as in a file that was edited.
    check: Callable[[Any], None] = lambda value: None
    has_file: bool = True  # Or else it is only ever pickled, or a part of another kind.


_BY_TYPE: dict[type, Schema] = {}


def register(stored: type, schema: Schema) -> None:
    """From now on, objects of this type can be saved, loaded and pickled."""
    _BY_TYPE[stored] = schema


def schema_of(value: object) -> Schema | None:
    return next((_BY_TYPE[base] for base in type(value).__mro__ if base in _BY_TYPE), None)


def schema_named(kind: object) -> Schema:
    if found := [schema for schema in _BY_TYPE.values() if schema.kind == kind]:
        return found[0]
    raise ValueError(f"its format is {kind!r}")


def types_with_files() -> list[type]:
    """Without those that users know by the name of another."""
    kinds = [stored for stored, schema in _BY_TYPE.items() if schema.has_file]
    return [stored for stored in kinds if stored.__base__ not in kinds]


def dumped(value: object) -> Plain:
    """Plain data that name their kind and their version."""
    if (schema := schema_of(value)) is None:
        raise TypeError(f"a {type(value).__name__} cannot be stored, as it has no schema")
    return {"format": schema.kind, "version": VERSION, **schema.codec.dump(value)}


def restored(plain: Plain) -> Any:
    """The inverse of `dumped`, for any version up to the present one."""
    for version in range(check_version(plain["version"]), VERSION):
        plain = _MIGRATIONS[version](plain)
    return schema_named(plain["format"]).codec.load(plain)


def check_version(version: object) -> int:
    if not isinstance(version, int) or not 1 <= version <= VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {VERSION}; upgrade "
            "torchtfm"
        )
    return version


ANY_KIND = Codec(dumped, restored)
