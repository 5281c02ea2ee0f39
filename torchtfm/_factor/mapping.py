"""From centred cells to factors and back, for either kind of model that has factors."""

from __future__ import annotations

from torch import Tensor

from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.cp.profiles import duals, patterns
from torchtfm._factor.missing.factors import least_squares
from torchtfm._linalg.modes import Loadings, common_component, multiply_modes
from torchtfm._model import FactorModel


def check_factor_kind(model: object) -> FactorModel | CPModel:
    if not isinstance(model, FactorModel | CPModel):
        raise TypeError(
            f"model must be a FactorModel or a CPModel, but is a {type(model).__name__}"
        )
    return model


def factor_shape(model: FactorModel | CPModel) -> tuple[int, ...]:
    return (model.rank,) if isinstance(model, CPModel) else model.rank


def to_factors(
    model: FactorModel | CPModel, cells: Tensor, loadings: Loadings, has_gaps: bool = False
) -> Tensor:
    """By least squares. `loadings` are the model's, in the dtype and place of `cells`."""
    if not isinstance(model, CPModel):
        return (least_squares if has_gaps else multiply_modes)(cells, loadings)
    rows = cells.flatten(-len(loadings))
    return least_squares(rows, [patterns(loadings).mT]) if has_gaps else rows @ duals(loadings).mT


def to_cells(model: FactorModel | CPModel, factors: Tensor, loadings: Loadings) -> Tensor:
    if not isinstance(model, CPModel):
        return common_component(factors, loadings)
    cells: Tensor = (factors @ patterns(loadings)).unflatten(-1, model.dims)
    return cells
