"""A `FactorModel` as a header and named tensors, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._data.stored_labels import check_labels, decoded, encoded
from torchtfm._model import FactorModel, RankEstimate


def flatten(model: FactorModel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    _check_consistent(model)
    evidence = model.rank_estimate
    header: dict[str, Any] = {
        "method": model.method,
        "converged": model.converged,
        "n_iter": model.n_iter,
        "cycle": model.cycle,
        "rank_estimate": evidence
        and {name: getattr(evidence, name) for name in ("rank", "rule", "thresholds", "path")},
        "modes": encoded(model.modes),
        "labels": encoded(model.labels),
        "timeline": encoded(model._timeline),
    }
    groups = {"loadings": model.loadings, "eigenvalues": model.eigenvalues, "cycles": model.cycles}
    if evidence:
        groups |= {"spectra": evidence.spectra, "votes": evidence.votes or ()}
    tensors = {f"{name}_{k}": t for name, group in groups.items() for k, t in enumerate(group)}
    tensors["mean"] = model.mean
    if model.scale is not None:
        tensors["scale"] = model.scale
    return header, tensors


def rebuild(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> FactorModel:
    def group(name: str) -> tuple[Tensor, ...]:
        count = sum(key.startswith(f"{name}_") for key in tensors)
        return tuple(tensors[f"{name}_{mode}"] for mode in range(count))

    evidence = header["rank_estimate"]
    model = FactorModel(
        loadings=group("loadings"),
        mean=tensors["mean"],
        scale=tensors.get("scale"),
        cycles=group("cycles"),
        eigenvalues=group("eigenvalues"),
        method=str(header["method"]),
        converged=bool(header["converged"]),
        n_iter=int(header["n_iter"]),
        cycle=int(header["cycle"]),
        rank_estimate=evidence
        and RankEstimate(
            rank=tuple(evidence["rank"]),
            rule=str(evidence["rule"]),
            spectra=group("spectra"),
            thresholds=evidence["thresholds"] and tuple(evidence["thresholds"]),
            votes=group("votes") or None,
            path=tuple(map(tuple, evidence["path"])),
        ),
        modes=decoded(header.get("modes")),
        labels=decoded(header.get("labels")),
        _timeline=decoded(header.get("timeline")),
    )
    _check_consistent(model)
    return model


def _check_consistent(model: FactorModel) -> None:
    if not model.loadings or any(a.ndim < 2 for a in model.loadings):
        raise ValueError("the model's loadings are not matrices")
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
