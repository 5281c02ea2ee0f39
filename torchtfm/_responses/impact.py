"""The matrix B that turns shocks into a model's errors, `e_t = B u_t`."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._forecast.tensor_ar.noise import Noise
from torchtfm._linalg.modes import multiply_modes

SHOCKS = "generalized", "cholesky", "unit"


class Impact(NamedTuple):
    """`B = diag(scale) (M_1 (x) ... (x) M_n)`, for each member of a batch."""

    scale: Tensor  # (batch, d_1, ..., d_K)
    matrices: list[Tensor]  # Each (batch, m, m): one for each mode, or one for all series.

    @classmethod
    def of(cls, noise: Noise, shocks: str, unit: Tensor | float = 1.0) -> Impact:
        """Column j is `Sigma e_j / sqrt(Sigma_jj)`, that of `chol(Sigma)`, or `unit e_j`."""
        if shocks == "generalized":
            return cls(noise.deviations, noise.factors)
        if shocks == "cholesky":  # That of a Kronecker product is the product of the modes'.
            return cls(noise.deviations, list(map(cholesky, noise.factors)))
        identities = [torch.ones_like(matrix[:, 0]).diag_embed() for matrix in noise.factors]
        return cls(torch.ones_like(noise.deviations) * unit, identities)

    def errors(self, shocks: Tensor) -> Tensor:
        """Each (batch, n, d_1, ..., d_K). A series with no noise has no shock."""
        scale = self.scale[:, None]
        return self._multiplied(shocks * (scale != 0), self.matrices).mul_(scale)

    def shocks(self, errors: Tensor) -> Tensor:
        scale = self.scale[:, None]
        inverses = [torch.linalg.inv_ex(widened(m))[0].to(m) for m in self.matrices]
        return self._multiplied(errors / scale.where(scale != 0, torch.inf), inverses)

    @staticmethod
    def _multiplied(values: Tensor, matrices: list[Tensor]) -> Tensor:
        by_matrix = values.reshape(*values.shape[:2], *(matrix.shape[1] for matrix in matrices))
        return multiply_modes(by_matrix, [matrix.mT for matrix in matrices]).view(values.shape)


def cholesky(correlations: Tensor) -> Tensor:
    """A series that repeats earlier ones gets a shock as small as rounding, and does not fail."""
    wide = widened(correlations)
    rounding = 4 * correlations.shape[-1] * torch.finfo(correlations.dtype).eps
    jitter = torch.full_like(wide[:, 0], rounding).diag_embed()
    root: Tensor = torch.linalg.cholesky_ex(wide + jitter)[0]
    return root.to(correlations)
