"""The two structures of the loadings, each with its M-step."""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.regressions import Regressions, solved
from torchtfm._linalg.modes import kronecker


class FreeLoadings(NamedTuple):
    """Each series has its own row, unless it is too short for one."""

    modes: tuple[Tensor]  # The (d, r) matrix.
    has_row: Tensor  # (d,)

    @classmethod
    def of(cls, matrix: Tensor, counts: Tensor) -> FreeLoadings:
        has_row = counts > matrix.shape[1] + 2
        return cls((matrix * has_row[:, None],), has_row)

    @property
    def scales(self) -> Tensor:
        return torch.ones_like(self.modes[0][:, 0])

    def matrix(self) -> Tensor:
        return self.modes[0]

    def n_coefficients(self) -> Tensor:
        """(d,): in each series' regression, with its mean."""
        return 1 + self.scales * self.has_row * self.modes[0].shape[1]

    def updated(self, sums: Regressions, noise: Tensor) -> FreeLoadings:
        """`l_i = (sum_t E[g g'])^-1 sum_t y_it E[g]`, over the times when series i is seen."""
        rows = solved(sums.gram, sums.cross, self.matrix())
        return self._replace(modes=(rows * self.has_row[:, None],))


class KroneckerLoadings(NamedTuple):
    """`l_ij = c_ij a_i (x) b_j`, and likewise for more modes.

    c rescales the series. Without it, standardising each series would undo the structure.
    """

    modes: tuple[Tensor, ...]  # Each (d_k, r_k).
    scales: Tensor  # (d,)

    def matrix(self) -> Tensor:
        return self.scales[:, None] * kronecker(self.modes)

    def n_coefficients(self) -> Tensor:
        """(d,): each series' mean and scale, and its share of what the modes add to those."""
        shared = sum(max((len(a) - a.shape[1] - 1) * (a.shape[1] - 1), 0) for a in self.modes)
        return torch.full_like(self.scales, 2 + shared / len(self.scales))

    def updated(self, sums: Regressions, noise: Tensor) -> KroneckerLoadings:
        """One mode after another, and then the scales (Meng and Rubin's ECM, 1993)."""
        new = self
        for mode in range(len(self.modes)):
            rows = new._rows(mode, sums, noise)
            new = new._replace(modes=(*new.modes[:mode], rows, *new.modes[mode + 1 :]))
        product = kronecker(new.modes)
        gram, cross = sums.fitted_squares(product), (sums.cross * product).sum(1)
        scales = (cross / gram).where(gram > 0, self.scales)
        sizes = scales.abs().clamp(1 / tuning.MOST_RESCALING, tuning.MOST_RESCALING)
        return new._replace(scales=sizes.copysign(scales))

    def _rows(self, mode: int, sums: Regressions, noise: Tensor) -> Tensor:
        """With `l = D a_i`, that is `a_i = (sum D' E[g g'] D / R)^-1 sum D' y E[g] / R`."""
        own, dims = self.modes[mode], [len(a) for a in self.modes]
        unit = torch.eye(own.shape[1], dtype=own.dtype, device=own.device).expand(len(own), -1, -1)
        parts = [unit if k == mode else a[..., None] for k, a in enumerate(self.modes)]
        design = kronecker(parts) * (self.scales / noise.sqrt())[:, None, None]

        def by_row(terms: Tensor) -> Tensor:
            return terms.view(math.prod(dims[:mode]), len(own), -1, *terms.shape[1:]).sum((0, 2))

        grams = by_row(design.mT @ sums.gram @ design)
        targets = by_row((design * (sums.cross / noise.sqrt()[:, None])[..., None]).sum(1))
        return solved(grams, targets, own)


Structure: TypeAlias = FreeLoadings | KroneckerLoadings
