"""The result of `cp`."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from torchtfm._model import CentredModel


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPModel(CentredModel):
    """The model `X_t = mean + scale * sum_j f_tj a_1j o ... o a_Kj + E_t`.

    `mean`, `scale`, `cycles`, `converged`, `n_iter`, `modes` and `labels` are as in `FactorModel`.

    Attributes:
        loadings: One (d_k, r) tensor for each mode, whose column j is factor j's profile. Columns
            have unit length, and need not be orthogonal. The largest factor comes first.
        lags: Those of the fit.

    Example:
        >>> model = tfm.cp(tfm.simulate(200, (10, 8), 1).x, 1)
        >>> model.rank, model.loadings[0].shape
        (1, torch.Size([10, 1]))
    """

    loadings: tuple[Tensor, ...]
    lags: int = 0

    @property
    def rank(self) -> int:
        """r, the number of factors."""
        return self.loadings[0].shape[-1]

    @property
    def dims(self) -> tuple[int, ...]:
        """(d_1, ..., d_K)."""
        return tuple(loading.shape[-2] for loading in self.loadings)

    def __repr__(self) -> str:
        lags = f", lags={self.lags}" if self.lags else ""
        return f"CPModel(dims={self.dims}, rank={self.rank}{lags}{self._details()})"
