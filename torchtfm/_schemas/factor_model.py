"""A `FactorModel` as a header and named tensors, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._model import FactorModel, RankEstimate
from torchtfm._schemas import centred
from torchtfm._schemas.centred import Stored, group, numbered


def flatten(model: FactorModel) -> Stored:
    _check_consistent(model)
    evidence = model.rank_estimate
    header, tensors = centred.flatten(model, loadings=model.loadings, eigenvalues=model.eigenvalues)
    header |= {
        "method": model.method,
        "cycle": model.cycle,
        "rank_estimate": evidence
        and {name: getattr(evidence, name) for name in ("rank", "rule", "thresholds", "path")},
    }
    if evidence:
        tensors |= numbered(spectra=evidence.spectra, votes=evidence.votes or ())
    return header, tensors


def rebuild(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> FactorModel:
    evidence = header["rank_estimate"]
    model = FactorModel(
        **centred.fields(header, tensors),
        loadings=group(tensors, "loadings"),
        eigenvalues=group(tensors, "eigenvalues"),
        method=str(header["method"]),
        cycle=int(header["cycle"]),
        rank_estimate=evidence
        and RankEstimate(
            rank=tuple(evidence["rank"]),
            rule=str(evidence["rule"]),
            spectra=group(tensors, "spectra"),
            thresholds=evidence["thresholds"] and tuple(evidence["thresholds"]),
            votes=group(tensors, "votes") or None,
            path=tuple(map(tuple, evidence["path"])),
        ),
    )
    _check_consistent(model)
    return model


def _check_consistent(model: FactorModel) -> None:
    centred.check_matrices("loadings", model.loadings)
    centred.check_consistent(model)
