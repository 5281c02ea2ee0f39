"""A complete orthonormal basis of the series, which is one basis for each mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchtfm._timeseries import tuning
from torchtfm._timeseries.basis.mode import ModeBasis, fit_mode_basis


class KroneckerBasis(NamedTuple):
    """`U = U_1 kron ... kron U_K`, for (..., series, n) rows. No `bases` is the identity."""

    dims: tuple[int, ...]
    bases: tuple[ModeBasis, ...] = ()

    @classmethod
    def fit(cls, rows: Tensor, dims: tuple[int, ...]) -> KroneckerBasis:
        """The full HOSVD (De Lathauwer, De Moor and Vandewalle, 2000): nothing is cut off."""
        cells = rows.reshape(*dims, -1)
        fibres = (cells.movedim(mode, 0).flatten(1) for mode in range(len(dims)))
        return cls(dims, tuple(fit_mode_basis(f, tuning.MOST_DIRECTIONS)[0] for f in fibres))

    def into(self, rows: Tensor) -> Tensor:
        return self._by_mode(ModeBasis.project, rows)

    def out_of(self, coordinates: Tensor) -> Tensor:
        return self._by_mode(ModeBasis.expand, coordinates)

    def variances(self, of_coordinates: Tensor) -> Tensor:
        """Those of the series, if the coordinates are independent."""
        return self._by_mode(ModeBasis.variances, of_coordinates)

    def _by_mode(self, change: Callable[[ModeBasis, Tensor], Tensor], rows: Tensor) -> Tensor:
        changed = rows
        for mode, basis in enumerate(self.bases):
            before = math.prod((*rows.shape[:-2], *self.dims[:mode]))
            changed = change(basis, changed.reshape(before, self.dims[mode], -1))
        return changed.reshape(rows.shape)
