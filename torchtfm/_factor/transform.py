"""Using a model: data to factors, factors to data, and how well they agree."""

from __future__ import annotations

from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite, check_flag
from torchtfm._base.context import computing_on
from torchtfm._base.offsets import Offset, OffsetLike
from torchtfm._base.progress import Progress
from torchtfm._base.tracing import is_traced, traceable
from torchtfm._estimation.diagnostics import warn_of_sparse_times
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.diagnostics import largest_sizes, warn_of_leaps
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.inputs import by_member, check_shape, normalized_by, offsets_for, open_for
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.uses import Quantiles, check_quantiles, smoothed_factors
from torchtfm._model import FactorModel, ModelWithFactors, check_has_factors
from torchtfm._series.block import Block
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._series.survey import reject_non_finite
from torchtfm._timeseries.seasonality.blockwise import means_at


@traceable
def transform(
    x: SeriesLike,
    model: FactorModel | CPModel | FeatureModel | StateSpace,
    *,
    allow_missing: bool = False,
    offset: OffsetLike = None,
    quantiles: Quantiles = None,
) -> Tensor:
    """The factors of new or old data: `F_t = (X_t - mean) x_1 A_1' ... x_K A_K'`.

    Each time point is treated alone, so nothing leaks between them. Axes before time are a batch.
    A `FeatureModel` gives its columns instead, which use earlier times too, and never later ones.
    A `StateSpace` gives the smoother's factors, which use all of one series, later times too.

    Args:
        model: A `FactorModel`, a `CPModel`, a `FeatureModel` or a `StateSpace`.
        allow_missing: Treat NaN as a gap. Factors are then least squares on the other cells. For a
            `FeatureModel` or a `StateSpace` it always is one.

    Returns:
        (T, r_1, ..., r_K), or (T, r) for a `CPModel` or a `FeatureModel`. For labelled data, an
        object of their kind. For a `Sharded` series, each process gets the factors of its own
        stretch.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> tfm.transform(x[-5:], model).shape
        torch.Size([5, 2, 2])
    """
    allow_missing = check_flag(allow_missing, "allow_missing")
    levels = check_quantiles(quantiles, model)
    if isinstance(model, StateSpace):
        return smoothed_factors(x, model, levels)
    if isinstance(model, FeatureModel):
        return _features(x, model)
    check_has_factors(model)
    if isinstance(x, (Chunked, Sharded)):
        return _transform_in_blocks(x, model, allow_missing, offsets_for(x, model, offset))
    x = as_tensor(x, "x")
    check_shape(tuple(x.shape), "x", model.dims, model.batch_shape)
    offset = offsets_for(x, model, offset)
    has_values = not is_traced(x, offset, *model.loadings)
    if allow_missing and has_values:
        return _transform_in_blocks(x, model, allow_missing, offset)
    standardized = _standardized(x, model, offset)
    with computing_on(x.device):
        factors = _factors(standardized, model, allow_missing)
    # A NaN or inf reaches its time point's factors, which are far fewer to look through.
    if has_values and not factors.isfinite().all():
        reject_non_finite(open_for(x, model), allow_missing=False)
    if has_values and model.scale is not None:
        warn_of_leaps(largest_sizes(standardized, len(model.dims)))
    return factors


@traceable
def reconstruct(
    factors: ArrayLike, model: FactorModel | CPModel, *, offset: OffsetLike = None
) -> Tensor:
    """The data that factors stand for: `mean + F_t x_1 A_1 ... x_K A_K`, with any seasons.

    Args:
        factors: (T, r_1, ..., r_K), or (T, r) for a `CPModel`, as `transform` gives them.
        model: A `FactorModel` or a `CPModel`.
        offset: For a model with seasons: the steps from the start of its fit to the first factors.
            A batch takes one for each member.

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
    factors = as_tensor(factors, "factors")
    check_shape(tuple(factors.shape), "factors", model._factor_shape, model.batch_shape)
    offset = offsets_for(factors, model, offset, len(model._factor_shape))
    if not is_traced(factors):
        check_finite(factors, "factors")
    with computing_on(factors.device):
        common = model._to_cells(factors, [a.to(factors) for a in model.loadings])
    if model.scale is not None:
        common = common * _over_time(model.scale, model, common)
    return common + _mean_over_time(model, common, offset)


def explained_variance(
    x: SeriesLike,
    model: FactorModel | CPModel,
    *,
    allow_missing: bool = False,
    offset: OffsetLike = None,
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
        data, loadings = normalized_by(raw, model, allow_missing, offsets_for(x, model, offset))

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
    x: SeriesLike, model: ModelWithFactors, allow_missing: bool, offset: Offset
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


def _features(x: SeriesLike, model: FeatureModel) -> Tensor:
    if isinstance(x, (Chunked, Sharded)):
        raise TypeError(f"a FeatureModel needs all of x in memory, but x is {type(x).__name__}")
    x = as_tensor(x, "x")
    check_shape(tuple(x.shape), "x", model.dims)
    if not is_traced(x):
        check_finite(x, "x", allow_nan=True)
    return model._columns(x)


def _factors(standardized: Tensor, model: ModelWithFactors, has_gaps: bool) -> Tensor:
    loadings, axis = [a.to(standardized) for a in model.loadings], -len(model.dims) - 1
    if not has_gaps:
        return model._to_factors(standardized, loadings)
    cells = standardized.reshape(-1, *standardized.shape[axis:])
    factors = model._to_factors(cells, [a.reshape(-1, *a.shape[-2:]) for a in loadings], True)
    return factors.reshape(*standardized.shape[:axis], *factors.shape[1:])


def _mean_over_time(model: ModelWithFactors, like: Tensor, offset: Offset) -> Tensor:
    mean, axis = _over_time(model.mean, model, like), -len(model.loadings) - 1
    if not model.cycles:
        return mean
    cycles = [cycle.to(like) for cycle in model.cycles]
    if not isinstance(offset, Tensor):
        return mean + means_at(cycles, model._phases, offset, like.shape[axis], axis)
    cycles = [cycle.reshape(-1, *cycle.shape[axis:]) for cycle in cycles]
    return mean + means_at(cycles, model._phases, offset, like.shape[axis]).reshape(like.shape)


def _standardized(x: Tensor, model: ModelWithFactors, offset: Offset) -> Tensor:
    centred = x - _mean_over_time(model, x, offset)
    return centred if model.scale is None else centred / _over_time(model.scale, model, x)


def _over_time(cells: Tensor, model: ModelWithFactors, like: Tensor) -> Tensor:
    return cells.to(like).unsqueeze(-len(model.loadings) - 1)
