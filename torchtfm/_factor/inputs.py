"""Opens a series for a fitted model: checks its shape, and centres it as the fit did."""

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_not_empty
from torchtfm._base.offsets import Offset, batch_offsets
from torchtfm._base.progress import Progress
from torchtfm._linalg.modes import Loadings
from torchtfm._model import CentredModel, ModelWithFactors, check_single
from torchtfm._series.block import Block
from torchtfm._series.normalize import Normalized, normalize
from torchtfm._series.series import Series
from torchtfm._series.source import Chunked, SeriesLike, Sharded, open_source
from torchtfm._series.survey import survey
from torchtfm._timeseries.seasonality.blockwise import deseasonalized


def open_for(x: SeriesLike, model: CentredModel) -> Series:
    """The raw series, checked against the model's shape."""
    batch_dims = 0
    if not isinstance(x, Chunked | Sharded):
        x = as_tensor(x, "x")
        check_shape(tuple(x.shape), "x", model.dims, model.batch_shape)
        batch_dims = x.ndim - len(model.dims) - 1
    series = Series(open_source(x, batch_dims), None, Progress(False))
    if isinstance(x, Chunked | Sharded) and (series.dims != model.dims or model.batch_shape):
        raise ValueError(f"x has modes {series.dims}, which do not suit {model}")
    return series


def open_single(x: SeriesLike, model: CentredModel) -> Series:
    """`open_for`, where neither the series nor the model may be a batch."""
    raw = open_for(x, check_single(model))
    if raw.source.batch_shape:
        raise ValueError(f"x must be one series, but is a batch of {raw.source.batch_shape}")
    return raw


def offsets_for(x: object, model: ModelWithFactors, offset: object, order: int = 0) -> Offset:
    """`order` counts the axes of `x` after time, if they are not the model's modes."""
    shape = () if isinstance(x, (Chunked, Sharded)) else tuple(getattr(x, "shape", ()))
    are_windows = len(model.cycles) > 0 and not model.batch_shape
    return batch_offsets(offset, shape[: -(order or len(model.dims)) - 1], are_windows)


def normalized_by(
    raw: Series, model: ModelWithFactors, allow_missing: bool, offset: Offset
) -> tuple[Normalized, Loadings]:
    loadings = [by_member(loading, 2, raw) for loading in model.loadings]
    return centred_by(raw, model, allow_missing, offset), loadings


def centred_by(raw: Series, model: CentredModel, allow_missing: bool, offset: Offset) -> Normalized:
    mean = by_member(model.mean, len(raw.dims), raw)
    scale = None if model.scale is None else by_member(model.scale, len(raw.dims), raw)
    seasonal = seasonal_means_by_member(model, raw)
    raw = deseasonalized(raw, seasonal, model._phases, offset)
    return normalize(raw, survey(raw, allow_missing), mean, scale)


def has_another_mean(data: Normalized, model: CentredModel) -> bool:
    """Whether the data that a model has centred are not those that it was fitted to."""
    if data.has_gaps or not model.mean.any():  # Its mean is then not that of the values seen.
        return False
    series = data.series

    def terms(block: Block) -> list[Tensor]:
        rows = block.centred()
        return [rows.sum(1), rows.square().sum()]

    sums, squares = series.total(terms, longest=series.slab_length())
    rounding = 16 * torch.finfo(sums.dtype).eps * series.n_times * series.center.norm()
    # By chance, the sums of other data would be about as large as the root of the squares.
    return bool(series.decide(sums.norm() > squares.sqrt() / 20 + rounding))


def seasonal_means_by_member(model: CentredModel, raw: Series) -> list[Tensor]:
    return [by_member(cycle, len(raw.dims) + 1, raw) for cycle in model.cycles]


def by_member(tensor: Tensor, ndim: int, series: Series) -> Tensor:
    own = tensor.shape[-ndim:]
    return tensor.to(series.like).expand(*series.source.batch_shape, *own).reshape(-1, *own)


def check_shape(
    shape: tuple[int, ...], name: str, modes: tuple[int, ...], batch: tuple[int, ...] = ()
) -> None:
    check_not_empty(shape, name)
    order = len(modes)
    if len(shape) > order and shape[-order:] == modes and batch in ((), shape[: -order - 1]):
        return
    wanted = ", ".join(map(str, (*batch, "T", *modes)))
    hint = f"; for one time point add the time axis, as in {name}[None]" if shape == modes else ""
    raise ValueError(f"{name} must have shape ({wanted}), but has shape {shape}{hint}")
