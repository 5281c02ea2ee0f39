"""Using a model: data to factors, factors to data, and how well they agree."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite, check_flag, check_offset
from torchtfm._base.context import computing_on
from torchtfm._base.progress import Progress
from torchtfm._estimation.diagnostics import warn_of_sparse_times
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.diagnostics import largest_sizes, warn_of_leaps
from torchtfm._factor.inputs import by_member, check_shape, normalized_by, open_for
from torchtfm._model import FactorModel, ModelWithFactors, check_has_factors
from torchtfm._series.block import Block
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._series.survey import reject_non_finite
from torchtfm._timeseries.seasonality.blockwise import means_at


def transform(
    x: SeriesLike, model: FactorModel | CPModel, *, allow_missing: bool = False, offset: int = 0
) -> Tensor:
    """The factors of new or old data: `F_t = (X_t - mean) x_1 A_1' ... x_K A_K'`.

    Each time point is treated alone, so nothing leaks between them. Axes before time are a batch.

    Args:
        model: A `FactorModel` or a `CPModel`.
        allow_missing: Treat NaN as a gap. Factors are then least squares on the other cells.

    Returns:
        (T, r_1, ..., r_K), or (T, r) for a `CPModel`. For labelled data, an object of their kind.
        For a `Sharded` series, each process gets the factors of its own stretch.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.transform(x[-5:], model).shape
        torch.Size([5, 2, 2])
    """
    check_has_factors(model)
    offset = check_offset(offset)
    if check_flag(allow_missing, "allow_missing") or isinstance(x, Chunked | Sharded):
        return _transform_in_blocks(x, model, allow_missing, offset)
    x = as_tensor(x, "x")
    check_shape(tuple(x.shape), "x", model.dims, model)
    standardized = _standardized(x, model, offset)
    with computing_on(x.device):
        factors = model._to_factors(standardized, [a.to(x) for a in model.loadings])
    # A NaN or inf reaches its time point's factors, which are far fewer to look through.
    if _has_values(factors) and not factors.isfinite().all():
        reject_non_finite(open_for(x, model), allow_missing=False)
    if _has_values(factors) and model.scale is not None:
        warn_of_leaps(largest_sizes(standardized, len(model.dims)))
    return factors


def reconstruct(factors: ArrayLike, model: FactorModel | CPModel, *, offset: int = 0) -> Tensor:
    """The data that factors stand for: `mean + F_t x_1 A_1 ... x_K A_K`, with any seasons.

    Args:
        factors: (T, r_1, ..., r_K), or (T, r) for a `CPModel`, as `transform` gives them.
        model: A `FactorModel` or a `CPModel`.
        offset: For a model with seasons: the steps from the start of its fit to the first factors.

    Returns:
        (T, d_1, ..., d_K). For labelled factors, an object of their kind.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> denoised = tfm.reconstruct(tfm.transform(x, model), model)
        >>> bool((denoised - x).std() < 0.1)
        True
    """
    check_has_factors(model)
    offset = check_offset(offset)
    factors = as_tensor(factors, "factors")
    check_shape(tuple(factors.shape), "factors", model._factor_shape, model)
    if _has_values(factors):
        check_finite(factors, "factors")
    with computing_on(factors.device):
        common = model._to_cells(factors, [a.to(factors) for a in model.loadings])
    if model.scale is not None:
        common = common * _over_time(model.scale, model, common)
    return common + _mean_over_time(model, common, offset)


def explained_variance(
    x: SeriesLike, model: FactorModel | CPModel, *, allow_missing: bool = False, offset: int = 0
) -> Tensor:
    """The share, from 0 to 1, of the squares of `x - model.mean` that the factors explain.

    If the model standardises or takes out seasons, so does this.

    Args:
        model: A `FactorModel` or a `CPModel`.
        allow_missing: Treat NaN as a gap. Only the other cells then count.

    Returns:
        A tensor with one share for each member of a batch, or else with no axes.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> bool(tfm.explained_variance(x, model) > 0.9)
        True
    """
    raw = open_for(x, check_has_factors(model))
    with computing_on(raw.like.device):
        data, loadings = normalized_by(raw, model, allow_missing, offset)

        def squares(block: Block) -> list[Tensor]:
            centred = block.centred()
            common = model._to_factors(centred, loadings, data.has_gaps)
            # On orthonormal loadings, complete data have factors with the same squares.
            if data.has_gaps or not isinstance(model, FactorModel):
                common = model._to_cells(common, loadings).where(~centred.isnan(), 0)
            return [part.square().flatten(1).nansum(1) for part in (common, centred)]

        explained, total = data.series.total(squares, longest=raw.slab_length())
    if not total.any():
        raise ValueError("x is constant at the model's mean, so it has no variance to explain")
    return (explained / total.where(total > 0, 1)).clamp_max(1).view(raw.source.batch_shape)


def _transform_in_blocks(
    x: SeriesLike, model: ModelWithFactors, allow_missing: bool, offset: int
) -> Tensor:
    raw = open_for(x, model)
    loadings = [by_member(loading, 2, raw) for loading in model.loadings]
    sizes = raw.like.new_zeros(raw.dims)

    def factors_of(block: Block) -> Tensor:
        rows = block.x.reshape(*raw.source.batch_shape, *block.x.shape[1:])
        standardized = _standardized(rows, model, offset + raw.source.offset + block.start)
        if model.scale is not None:
            sizes.clamp_min_(largest_sizes(standardized, len(raw.dims)))
        return model._to_factors(standardized.reshape(block.x.shape), loadings, allow_missing)

    with computing_on(raw.like.device), Progress(None, "transform") as raw.progress:
        factors = raw.collect(factors_of, raw.slab_length())
    if any(bad for (bad,) in raw.source.peers.gather_integers([not factors.isfinite().all()])):
        reject_non_finite(raw, allow_missing)
    warn_of_leaps(sizes)
    if allow_missing:
        warn_of_sparse_times(raw, model._factor_shape)
    return factors.reshape(*raw.source.batch_shape, *factors.shape[1:])


def _has_values(tensor: Tensor) -> bool:
    return not (torch.compiler.is_compiling() or tensor.is_meta)


def _mean_over_time(model: ModelWithFactors, like: Tensor, offset: int) -> Tensor:
    mean, axis = _over_time(model.mean, model, like), -len(model.loadings) - 1
    if not model.cycles:
        return mean
    cycles = [cycle.to(like) for cycle in model.cycles]
    return mean + means_at(cycles, model._phases, offset, like.shape[axis], axis)


def _standardized(x: Tensor, model: ModelWithFactors, offset: int) -> Tensor:
    centred = x - _mean_over_time(model, x, offset)
    return centred if model.scale is None else centred / _over_time(model.scale, model, x)


def _over_time(cells: Tensor, model: ModelWithFactors, like: Tensor) -> Tensor:
    return cells.to(like).unsqueeze(-len(model.loadings) - 1)
