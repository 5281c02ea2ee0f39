"""`save` and `load`. The format is in docs/reference/files.md. Every version must always open."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

from torchtfm._io import archive
from torchtfm._io.state_dicts import from_state_dict, put_together, taken_apart


def save(model: object, path: str | os.PathLike[str]) -> None:
    """Write a model to a file. If that fails, any file already at `path` is left whole.

    Args:
        model: A `FactorModel`, `CPModel`, `FeatureModel`, `Dynamics`, `StateSpace`, `TensorAR`
            or `StandardErrors`.
        path: The file, in a folder that exists. `.tfm` is the usual suffix.

    Example:
        >>> tfm.save(tfm.hooi(tfm.simulate(60, (8, 6)).x, 2), "model.tfm")
    """
    archive.write(path, *taken_apart(model))


def load(path: str | os.PathLike[str] | Mapping[str, Any]) -> Any:
    """Read what `save` wrote, in this release or any earlier one. No code in the file is ever run.

    Args:
        path: The file, or a model's `state_dict()`.

    Returns:
        A model of the kind that was saved: on the CPU, or where the dictionary's tensors are.

    Example:
        >>> tfm.save(tfm.hosvd(tfm.simulate(60, (8, 6)).x, 2), "model.tfm")
        >>> tfm.load("model.tfm")
        FactorModel(method='hosvd', dims=(8, 6), rank=(2, 2))
    """
    if isinstance(path, Mapping):
        with _reading("this state_dict"):
            return from_state_dict(path)
    with open(path, "rb") as file, _reading(path):
        return put_together(*archive.read(file))


@contextlib.contextmanager
def _reading(source: object) -> Iterator[None]:
    """Damage shows as whatever zipfile, json or NumPy happens to raise."""
    try:
        yield
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{source} cannot be read as a torchtfm model: {cause}") from error
