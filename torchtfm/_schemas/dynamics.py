"""A `Dynamics` as a header and named tensors, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._forecast.ensemble.dynamics import Dynamics, Fitted, Labelling, check_fitted
from torchtfm._forecast.ensemble.state import from_plain, to_plain
from torchtfm._io.labels import check_labels, decoded, encoded


def flatten(model: Dynamics) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """In the header, a string stands for the tensor of that name."""
    tensors: dict[str, Tensor] = {}

    def named(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {key: named(entry, f"{name}.{key}") for key, entry in value.items()}
        if isinstance(value, list):
            return [named(entry, f"{name}.{index}") for index, entry in enumerate(value)]
        if isinstance(value, Tensor):
            tensors[name] = value
            return name
        return value

    labelling = {name: encoded(part) for name, part in model._labelling._asdict().items()}
    return {"state": named(to_plain(model._fitted), "state"), **labelling}, tensors


def rebuild(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> Dynamics:
    def resolved(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: resolved(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return [resolved(entry) for entry in value]
        return tensors[value] if isinstance(value, str) else value

    fitted = from_plain(Fitted, resolved(header["state"]))
    check_fitted(fitted)
    labelling = Labelling(*(decoded(header.get(name)) for name in Labelling._fields))
    check_labels(labelling.modes, labelling.labels, fitted.form.dims)
    return Dynamics(fitted, labelling)
