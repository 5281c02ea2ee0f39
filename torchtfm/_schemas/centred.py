"""The part of a file that every `CentredModel` has."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from torch import Tensor

from torchtfm._io.labels import check_labels, decoded, encoded
from torchtfm._model import CentredModel

Stored: TypeAlias = tuple[dict[str, Any], dict[str, Tensor]]  # A header, and named tensors.


def flatten(model: CentredModel, **groups: Sequence[Tensor]) -> Stored:
    """With the model's own `groups` of tensors too."""
    header = {
        "converged": model.converged,
        "n_iter": model.n_iter,
        "modes": encoded(model.modes),
        "labels": encoded(model.labels),
        "timeline": encoded(model._timeline),
    }
    tensors = numbered(**groups, cycles=model.cycles) | {"mean": model.mean}
    return header, tensors if model.scale is None else tensors | {"scale": model.scale}


def fields(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {
        "mean": tensors["mean"],
        "scale": tensors.get("scale"),
        "cycles": group(tensors, "cycles"),
        "converged": bool(header["converged"]),
        "n_iter": int(header["n_iter"]),
        "modes": decoded(header.get("modes")),
        "labels": decoded(header.get("labels")),
        "_timeline": decoded(header.get("timeline")),
    }


def numbered(**groups: Sequence[Tensor]) -> dict[str, Tensor]:
    return {f"{name}_{k}": t for name, members in groups.items() for k, t in enumerate(members)}


def group(tensors: Mapping[str, Tensor], name: str) -> tuple[Tensor, ...]:
    count = sum(key.startswith(f"{name}_") for key in tensors)
    return tuple(tensors[f"{name}_{mode}"] for mode in range(count))


def check_matrices(name: str, tensors: Sequence[Tensor]) -> None:
    if not tensors or any(tensor.ndim < 2 for tensor in tensors):
        raise ValueError(f"the model's {name} are not matrices")


def check_shapes(name: str, tensors: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> None:
    if (found := [tuple(tensor.shape) for tensor in tensors]) != list(shapes):
        raise ValueError(f"the model's {name} have the shapes {found}, not {list(shapes)}")


def check_consistent(model: CentredModel) -> None:
    check_labels(model.modes, model.labels, model.dims)
    cells = (*model.batch_shape, *model.dims)
    for name, tensor in {"mean": model.mean, "scale": model.scale}.items():
        if tensor is not None and tensor.shape != cells:
            raise ValueError(f"the model's {name} has shape {tuple(tensor.shape)}, not {cells}")
    order = len(model.dims)
    for cycle in model.cycles:
        shape = tuple(cycle.shape)
        if (
            cycle.ndim != len(cells) + 1
            or (*shape[: -order - 1], *shape[-order:]) != cells
            or 0 in shape
        ):
            raise ValueError(f"a cycle of the model has shape {shape}, which does not suit {cells}")
