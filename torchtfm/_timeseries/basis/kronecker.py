"""A complete orthonormal basis of the series, which is one basis for each mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries import tuning
from torchtfm._timeseries.basis.mode import ModeBasis, principal_basis
from torchtfm.ops._dispatch import kernel

_LEAST_FUSED = 32  # Times. The kernel works on strips of them.


class KroneckerBasis(NamedTuple):
    """`U = U_1 kron ... kron U_K`, for (..., series, n) rows. No `bases` is the identity."""

    dims: tuple[int, ...]
    bases: tuple[ModeBasis, ...] = ()

    @classmethod
    def fit(cls, rows: Tensor, dims: tuple[int, ...]) -> KroneckerBasis:
        """The full HOSVD (De Lathauwer, De Moor and Vandewalle, 2000): nothing is cut off."""
        cells = rows.reshape(*dims, -1)
        fibres = (cells.movedim(mode, 0).flatten(1) for mode in range(len(dims)))
        return cls(dims, tuple(principal_basis(f, tuning.MOST_DIRECTIONS) for f in fibres))

    def into(self, rows: Tensor) -> Tensor:
        return self._turned(rows, True)

    def out_of(self, coordinates: Tensor) -> Tensor:
        return self._turned(coordinates, False)

    def variances(self, of_coordinates: Tensor) -> Tensor:
        """Those of the series, if the coordinates are independent."""
        return self._by_mode(ModeBasis.variances, of_coordinates)

    def _turned(self, rows: Tensor, is_inwards: bool) -> Tensor:
        is_formed = [len(basis.rotation) for basis in self.bases] == list(self.dims)
        if not is_formed or len(self.dims) < 2 or rows.shape[-1] < _LEAST_FUSED:
            return self._by_mode(ModeBasis.project if is_inwards else ModeBasis.expand, rows)
        matrices = torch.cat([basis.rotation.flatten() for basis in self.bases])
        return kronecker_product(rows, matrices, self.dims, is_inwards)

    def _by_mode(self, change: Callable[[ModeBasis, Tensor], Tensor], rows: Tensor) -> Tensor:
        changed = rows
        for mode, basis in enumerate(self.bases):
            before = math.prod((*rows.shape[:-2], *self.dims[:mode]))
            changed = change(basis, changed.reshape(before, self.dims[mode], -1))
        return changed.reshape(rows.shape)


@kernel
def kronecker_product(
    rows: Tensor, matrices: Tensor, dims: tuple[int, ...], is_transposed: bool
) -> Tensor:
    """Each mode of (..., series, n) rows times its matrix. Those are flattened, and end to end."""
    parts = zip(matrices.split([size * size for size in dims]), dims, strict=True)
    basis = KroneckerBasis(dims, tuple(ModeBasis(part.view(size, size)) for part, size in parts))
    return basis._by_mode(ModeBasis.project if is_transposed else ModeBasis.expand, rows)
