"""From an estimate to a model in the data's own shape and units."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._estimation.problem import Estimate, Method
from torchtfm._model import FactorModel, RankEstimate, evidence_on, narrowed
from torchtfm._series.normalize import Normalized


def in_data_units(values: Tensor, data: Normalized, degree: int) -> Tensor:
    if not any(data.exponent):
        return values
    values = widened(values)
    unit = sent(np.ldexp(1.0, data.exponent)[:, None], values)
    for _ in range(degree):  # Stepwise, so that a zero never meets an overflow.
        values = values * unit
    return narrowed(values, data.series.like)


def levels(data: Normalized) -> dict[str, Any]:
    """The fields of a `CentredModel` that say what was taken out of the data."""
    return {
        "mean": _unflattened(data.mean, data),
        "scale": None if data.scale is None else _unflattened(data.scale, data),
        "cycles": tuple(_unflattened(cycle, data) for cycle in data.cycles),
        "_periods": data.periods if any(period % 1 for period in data.periods) else (),
    }


def _unflattened(tensor: Tensor, data: Normalized) -> Tensor:
    batch_shape = data.series.source.batch_shape
    batched = tensor.unflatten(0, batch_shape) if batch_shape else tensor[0]
    return batched.clone(memory_format=torch.contiguous_format)


def package(
    method: Method,
    data: Normalized,
    estimate: Estimate,
    eigenvalues: list[Tensor],
    evidence: RankEstimate | None,
) -> FactorModel:
    return FactorModel(
        **levels(data),
        loadings=tuple(_unflattened(loading, data) for loading in estimate.loadings),
        eigenvalues=tuple(_unflattened(values, data) for values in eigenvalues),
        method=method.name,
        converged=estimate.converged,
        n_iter=estimate.n_iter,
        cycle=estimate.cycle,
        rank_estimate=evidence and evidence_on(evidence, data.mean, copy=True),
    )
