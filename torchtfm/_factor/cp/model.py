"""The result of `cp`."""

import dataclasses

import torch
from torch import Tensor

from torchtfm._factor.cp.profiles import duals, patterns
from torchtfm._linalg.least_squares import least_squares
from torchtfm._linalg.modes import Loadings
from torchtfm._model import ModelWithFactors


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CPModel(ModelWithFactors):
    """The model `X_t = mean + scale * sum_j f_tj a_1j o ... o a_Kj + E_t`.

    `mean`, `scale`, `cycles`, `converged`, `n_iter`, `modes` and `labels` are as in `FactorModel`.

    Attributes:
        loadings: One (d_k, r) tensor for each mode, whose column j is factor j's profile. Columns
            have unit length, and need not be orthogonal. The largest factor comes first.
        lags: Those of the fit.
        rank_estimate: The evidence for the rank, if the rule chose it. It has one mode.

    Example:
        >>> model = tfm.cp(tfm.simulate(200, (10, 8), 1).x, 1)
        >>> model.rank, model.loadings[0].shape
        (1, torch.Size([10, 1]))
    """

    lags: int = 0

    @property
    def rank(self) -> int:
        """r, the number of factors."""
        return self.loadings[0].shape[-1]

    @property
    def _factor_shape(self) -> tuple[int, ...]:
        return (self.rank,)

    def _to_factors(self, cells: Tensor, loadings: Loadings, has_gaps: bool = False) -> Tensor:
        rows = cells.flatten(-len(loadings))
        if has_gaps:
            return least_squares(rows, [patterns(loadings).mT])
        return rows @ duals(loadings).mT

    def _to_cells(self, factors: Tensor, loadings: Loadings) -> Tensor:
        return torch.unflatten(factors @ patterns(loadings), -1, self.dims)

    def __repr__(self) -> str:
        lags = f", lags={self.lags}" if self.lags else ""
        return f"CPModel(dims={self.dims}, rank={self.rank}{lags}{self._details()})"
