"""A model as a flat dictionary of tensors and plain values, which is also what its file holds."""

import json
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._base.checks import any_of
from torchtfm._io import schemas
from torchtfm._io.fields import Plain
from torchtfm._io.labels import USERS_KEYS, decoded, encoded


class HasStateDict:
    """The base of every model."""

    def state_dict(self) -> dict[str, Any]:
        """The model as tensors and plain values, for a checkpoint. `load` takes it back.

        Returns:
            A flat dictionary, with copies of the tensors on their device. It survives `torch.save`
            and `torch.load(weights_only=True)`, and opens in every later release.

        Example:
            >>> torch.save({"tfm": tfm.hosvd(torch.randn(60, 8, 6), 2).state_dict()}, "run.pt")
            >>> tfm.load(torch.load("run.pt", weights_only=True)["tfm"])
            FactorModel(method='hosvd', dims=(8, 6), rank=(2, 2))
        """
        header, tensors = taken_apart(self)
        plain: Plain = json.loads(json.dumps(header))  # Which turns NumPy's scalars into Python's.
        return plain | _copies(tensors)


def from_state_dict(state: Mapping[str, Any]) -> Any:
    header = {name: value for name, value in state.items() if not isinstance(value, Tensor)}
    return put_together(header, _copies({n: v for n, v in state.items() if n not in header}))


def taken_apart(model: object) -> tuple[Plain, dict[str, Tensor]]:
    """A JSON header, and the tensors. A nested tensor leaves its path, as in "state.lowest"."""
    schema = schemas.schema_of(model)
    if schema is None or not schema.has_file:
        kinds = any_of([f"a {kind.__name__}" for kind in schemas.types_with_files()])
        raise TypeError(f"model must be {kinds}, but is a {type(model).__name__}")
    schema.check(model)
    plain = schemas.dumped(model)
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
    return {n: encoded(v) if n in USERS_KEYS else named(v, n) for n, v in rest.items()}, tensors


def put_together(header: Plain, tensors: dict[str, Tensor]) -> Any:
    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: resolved(entry) for name, entry in value.items()}
        if isinstance(value, list):
            return list(map(resolved, value))
        return tensors.get(value, value) if isinstance(value, str) and "." in value else value

    plain = tensors | {n: decoded(v) if n in USERS_KEYS else resolved(v) for n, v in header.items()}
    model = schemas.restored(plain)
    schemas.schema_named(header["format"]).check(model)
    return model


def _copies(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().clone() for name, tensor in tensors.items()}
