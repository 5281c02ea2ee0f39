"""From an estimate to a model in the data's own shape and units."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._fitting.problem import Estimate, Method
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


def package(
    method: Method,
    data: Normalized,
    estimate: Estimate,
    eigenvalues: list[Tensor],
    evidence: RankEstimate | None,
) -> FactorModel:
    batch_shape = data.series.source.batch_shape

    def unflattened(tensor: Tensor) -> Tensor:
        batched = tensor.unflatten(0, batch_shape) if batch_shape else tensor[0]
        return batched.clone(memory_format=torch.contiguous_format)

    return FactorModel(
        loadings=tuple(map(unflattened, estimate.loadings)),
        mean=unflattened(data.mean),
        scale=None if data.scale is None else unflattened(data.scale),
        cycles=tuple(map(unflattened, data.cycles)),
        eigenvalues=tuple(map(unflattened, eigenvalues)),
        method=method.name,
        converged=estimate.converged,
        n_iter=estimate.n_iter,
        cycle=estimate.cycle,
        rank_estimate=evidence and evidence_on(evidence, data.mean, copy=True),
    )
