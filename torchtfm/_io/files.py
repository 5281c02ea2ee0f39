"""`save` and `load`. The format is in docs/api.md, and every version must open for ever."""

from __future__ import annotations

import os
from typing import Any

from torch import Tensor

from torchtfm._base.checks import any_of
from torchtfm._io import archive, schemas
from torchtfm._io.fields import Plain
from torchtfm._io.labels import LABEL_KEYS, decoded, encoded


def save(model: object, path: str | os.PathLike[str]) -> None:
    """Write a model to a file. If that fails, any file already at `path` is left whole.

    Args:
        model: A `FactorModel`, `CPModel`, `Dynamics`, `TensorAR` or `StandardErrors`.
        path: The file, in a folder that exists. `.tfm` is the usual suffix.

    Example:
        >>> tfm.save(tfm.hooi(tfm.simulate(60, (8, 6)).x, 2), "model.tfm")
    """
    schema = schemas.schema_of(model)
    if schema is None or not schema.has_file:
        kinds = any_of([f"a {kind.__name__}" for kind in schemas.types_with_files()])
        raise TypeError(f"model must be {kinds}, but is a {type(model).__name__}")
    schema.check(model)
    archive.write(path, *_separated(schemas.dumped(model)))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, in this release or any earlier one. No code in the file is ever run.

    Args:
        path: The file.

    Returns:
        A model of the kind that was saved, on the CPU.

    Example:
        >>> tfm.save(tfm.hosvd(tfm.simulate(60, (8, 6)).x, 2), "model.tfm")
        >>> tfm.load("model.tfm")
        FactorModel(method='hosvd', dims=(8, 6), rank=(2, 2))
    """
    with open(path, "rb") as file:
        try:
            header, tensors = archive.read(file)
            model = schemas.restored(_joined(header, tensors))
            schemas.schema_named(header["format"]).check(model)
        # Damage shows as whatever zipfile, json or NumPy happens to raise.
        except Exception as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} cannot be read as a torchtfm model: {cause}") from error
    return model


def _separated(plain: Plain) -> tuple[Plain, dict[str, Tensor]]:
    """A JSON header, and the tensors. A nested tensor leaves its path, as in "state.lowest"."""
    tensors = {name: value for name, value in plain.items() if isinstance(value, Tensor)}

    def named(value: Any, path: str) -> Any:
        if isinstance(value, dict):
            return {name: named(entry, f"{path}.{name}") for name, entry in value.items()}
        if isinstance(value, list):
            return [named(entry, f"{path}.{index}") for index, entry in enumerate(value)]
        if isinstance(value, Tensor):
            tensors[path] = value
            return path
        return value

    rest = {name: value for name, value in plain.items() if name not in tensors}
    return {n: encoded(v) if n in LABEL_KEYS else named(v, n) for n, v in rest.items()}, tensors


def _joined(header: Plain, tensors: dict[str, Tensor]) -> Plain:
    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: resolved(entry) for name, entry in value.items()}
        if isinstance(value, list):
            return list(map(resolved, value))
        return tensors.get(value, value) if isinstance(value, str) and "." in value else value

    return tensors | {n: decoded(v) if n in LABEL_KEYS else resolved(v) for n, v in header.items()}
