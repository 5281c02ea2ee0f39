"""What kind a series is: its scores on the leading principal components of the recent panel."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.correction import tuning


class Components(NamedTuple):
    centre: Tensor  # (times,)
    axes: Tensor  # (times, size), scaled so that the scores have unit variance.

    @classmethod
    def fit(cls, values: Tensor) -> Components:
        rows = _standardized(values)
        centre = rows.mean(0)
        rows = rows - centre
        size = min(tuning.IDENTITY_SIZE, len(rows) - 1, rows.shape[1])
        if len(rows) <= rows.shape[1]:
            axes = rows.T @ torch.linalg.eigh(rows @ rows.T)[1][:, len(rows) - size :]
        else:
            axes = torch.linalg.eigh(rows.T @ rows)[1][:, -size:]
        return cls(centre, axes / ((rows @ axes).square().mean(0).sqrt() + 1e-20))

    def scores(self, values: Tensor) -> Tensor:
        """(series, size), for any series at the same times."""
        return ((_standardized(values) - self.centre) @ self.axes).clamp_(-4, 4)


def _standardized(values: Tensor) -> Tensor:
    rows = values[:, -tuning.IDENTITY_TIMES :]
    rows = rows - rows.mean(1, True)
    return rows.div_(torch.linalg.vector_norm(rows, dim=1, keepdim=True) + 1e-20)
