"""Refuses models whose parts do not belong together, as in a file that was edited."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._base.checks import check_int
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.inference.influence import MOST_WAVES
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._forecast.ensemble.dynamics import Dynamics, TiledDynamics
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._linalg.student import MOST_FREEDOM
from torchtfm._model import CentredModel, FactorModel


def check_factor_model(model: FactorModel) -> None:
    _check_matrices("loadings", model.loadings)
    check_centred(model)


def check_cp(model: CPModel) -> None:
    _check_matrices("loadings", model.loadings)
    check_shapes("loadings", model.loadings, [(size, model.rank) for size in model.dims])
    check_centred(model)


def check_features(model: FeatureModel) -> None:
    _check_labels(model)
    count, parts = math.prod(model.dims), model._preparation
    by_series = [
        (count, *part.shape[1:2]) if part is parts.loadings else (count,) for part in parts
    ]
    check_shapes("scales", parts, by_series)
    check_shapes("weights", [model._weights], [(len(model._spans), count, len(model.names))])
    for span in model._spans:
        check_int(span, "each span", 1, 10_000)


def check_tensor_ar(model: TensorAR) -> None:
    _check_matrices("coefficients", model.coefficients[0])
    for matrices in (*model.coefficients, model.noise_correlations):
        check_shapes("matrices", matrices, [(size, size) for size in model.dims])
    check_shapes("noise scales", [model.noise_scale], [model.dims])
    if model.series_correlations is not None:
        check_shapes("correlations", [model.series_correlations], [(math.prod(model.dims),) * 2])
    if model.n_times is not None:
        check_int(model.n_times, "n_times", model.lags + 1)
    check_centred(model)


def check_coefficient_errors(errors: CoefficientErrors) -> None:
    check_tensor_ar(errors.model)
    for matrices in errors.coefficients:
        check_shapes("standard errors", matrices, [(size, size) for size in errors.model.dims])
    check_int(errors.degrees_of_freedom, "degrees_of_freedom", 1, MOST_FREEDOM)


def check_main_effects(found: MainEffects) -> None:
    check_factor_model(found.model)
    count = len(found.level if found.times is None else found.times)
    shapes = [(count,), *((count, size) for size in found.model.dims)]
    check_shapes("effects", [found.level, *found.effects], shapes)
    check_shapes("errors", [found.level_errors, *found.effect_errors], shapes)
    check_shapes("factors", [found.factors], [(count, *found.model.rank)])


def check_standard_errors(errors: StandardErrors) -> None:
    check_factor_model(errors.model)
    check_shapes("standard errors", errors.loadings, [a.shape for a in errors.model.loadings])
    check_int(errors.degrees_of_freedom, "degrees_of_freedom", 1, MOST_WAVES)


def check_tiled(model: TiledDynamics) -> None:
    _check_labels(model)
    owners = torch.zeros(model.dims, device="cpu")
    for tile, state in zip(model._tiles, model._states, strict=True):
        owners[tuple(slice(*ends) for ends in tile.box)] += 1
        are_rows = all(
            set(range(*ends)) <= set(rows) <= set(range(size))
            for rows, ends, size in zip(tile.rows, tile.box, model.dims, strict=True)
        )
        if not are_rows or (state and state.config.dims != tile.dims):
            raise ValueError(f"a tile's rows do not suit its box {tile.box} or its model")
        if state:
            check_dynamics(Dynamics(state))
    if (owners != 1).any():
        raise ValueError(f"its tiles do not cover the dimensions {model.dims}")


def check_dynamics(model: Dynamics) -> None:
    _check_labels(model)
    state, combination = model._state, model._state.combination
    members = [member for member in combination.members if isinstance(member, SeasonalAR)]
    by_series = [state.lowest, state.highest, combination.is_constant, combination.is_floored]
    by_series += [state.calibration.by_series, state.calibration.usual_change]
    for terms in combination.terms:
        by_series += [*terms.box_cox[1:], terms.level, terms.slope, terms.noise_share]
        by_series += [terms.coefficients, *terms.seasonal_means]
    by_series += [part for member in members for part in (member.polynomial, member.variance)]
    by_series += [effect.T for effect in state.marginal_effects]
    by_series += [state.correction.identity] if state.correction else []
    by_series += [] if combination.tilts is None else [combination.tilts.T]
    by_series += state.lives or ()
    by_series += [*state.lumpy.lumps, state.lumpy.least_mean] if state.lumpy else []
    if vetting := state.vetting:
        by_series += [vetting.values, vetting.is_set_aside, vetting.screen.pause]
        by_series += [*vetting.screen.norms.scale, *vetting.screen.norms[1:-1]]
    by_cell = []
    if effects := state.effects:
        by_series += [effects.centre] + ([] if effects.unit is None else [effects.unit])
        by_cell = [one.slopes for one in effects.terms] + [one.closes for one in effects.closures]
    if not (
        all(part.shape[:-1] == model.dims for part in by_cell)
        and len(effects.scalings if effects else ()) == len(state.marginal_effects)
        and all(part.ndim == 2 and len(part) == math.prod(model.dims) for part in by_series)
        and combination.weights.shape == (len(combination.members), len(combination.steps))
        and combination.covariance_index in range(len(combination.members))
        and all(m.basis.dims == model.dims for m in [*members, combination.covariance_member])
    ):
        raise ValueError(f"its parts do not suit the dimensions {model.dims}")


def check_centred(model: CentredModel) -> None:
    _check_labels(model)
    cells, order = (*model.batch_shape, *model.dims), len(model.dims)
    for name, tensor in {"mean": model.mean, "scale": model.scale}.items():
        if tensor is not None and tensor.shape != cells:
            raise ValueError(f"the model's {name} has shape {tuple(tensor.shape)}, not {cells}")
    if len(model.seasons) != len(model.cycles):
        raise ValueError(
            f"the model has {len(model.cycles)} cycles for the seasons {model.seasons}"
        )
    for shape in (tuple(cycle.shape) for cycle in model.cycles):
        without_phases = (*shape[: -order - 1], *shape[-order:])
        if len(shape) != len(cells) + 1 or without_phases != cells or 0 in shape:
            raise ValueError(f"a cycle of the model has shape {shape}, which does not suit {cells}")


def _check_labels(model: CentredModel | Dynamics | FeatureModel) -> None:
    modes, labels, dims = model.modes, model.labels, model.dims
    if modes is not None and len(modes) != len(dims):
        raise ValueError(f"the model names {len(modes)} modes, but has {len(dims)}")
    if labels is not None and (sizes := tuple(len(set(row)) for row in labels)) != dims:
        raise ValueError(f"the model has {sizes} distinct labels, but its modes have {dims} rows")


def _check_matrices(name: str, tensors: Sequence[Tensor]) -> None:
    if not tensors or any(tensor.ndim < 2 for tensor in tensors):
        raise ValueError(f"the model's {name} are not matrices")


def check_shapes(name: str, tensors: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> None:
    if (found := [tuple(t.shape) for t in tensors]) != (wanted := list(map(tuple, shapes))):
        raise ValueError(f"the model's {name} have the shapes {found}, not {wanted}")
