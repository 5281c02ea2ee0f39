"""Fills gaps from a factor model."""

import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.progress import Progress
from torchtfm._estimation.diagnostics import warn_of_sparse_times
from torchtfm._factor.inputs import normalized_by, offsets_for, open_for, seasonal_means_by_member
from torchtfm._factor.missing.gaussian import GapModel, weigh
from torchtfm._impute import tuning
from torchtfm._model import FactorModel
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike
from torchtfm._timeseries.seasonality.blockwise import means_at


def fill_by_model(
    x: SeriesLike, model: FactorModel, offset: object, progress: bool | None
) -> Tensor:
    """`x` with each NaN replaced by its conditional mean under the model's loadings and means."""
    raw, offset = open_for(x, model), offsets_for(x, model, offset)
    with computing_on(raw.like.device), Progress(progress, "impute") as raw.progress:
        data, loadings = normalized_by(raw, model, True, offset)
        filled = raw.collect(lambda block: block.x)
        if data.has_gaps:
            weighed = weigh(data.series, loadings)
            with torch.no_grad():
                slopes = _slopes(data.series, weighed)
            common = data.series.collect(lambda b: weighed.common(b.centred()), raw.slab_length())
            values = data.restored(common * slopes[:, None])
            if cycles := seasonal_means_by_member(model, raw):
                first = offset + raw.source.offset
                values = values + means_at(cycles, model._phases, first, raw.source.length)
            filled = filled.where(~filled.isnan(), values)
            warn_of_sparse_times(raw, model.rank)
        else:
            filled = filled.clone()
    return filled.reshape(*raw.source.batch_shape, *filled.shape[1:])


def _slopes(series: Series, model: GapModel) -> Tensor:
    """1 for each series, unless the cells seen show that the model over- or understates it.

    Loadings that were not fitted to predict can be far out, and a long gap would carry that along.
    """
    longest = series.slab_length()
    (missed,) = series.total(lambda b: [b.x.isnan().sum(1, dtype=b.x.dtype)], longest=longest)
    places = (missed > 0).flatten(1).cumsum(1).view_as(missed)
    turn = (places % tuning.CALIBRATION_FOLDS).where(missed > 0, -1)

    def terms(block: Block) -> list[Tensor]:
        centred = block.centred()
        predicted = torch.zeros_like(centred)
        for fold in range(tuning.CALIBRATION_FOLDS):
            is_out = (turn == fold)[:, None]
            predicted += is_out * model.common(centred.masked_fill(is_out, torch.nan))
        errors = centred - predicted
        predicted.masked_fill_(centred.isnan(), 0)
        return [part.nansum(1) for part in (predicted**2, predicted * errors, errors**2)]

    squares, products, errors = series.total(terms, longest=longest)
    excess = products / squares
    freedom = series.n_times - missed - 1
    variance = (errors - excess * products).clamp_min(0) / freedom / squares
    kept = (1 - tuning.SLOPE_STANDARD_ERRORS**2 * variance / excess.square()).clamp_min(0)
    return (1 + kept * excess).where(freedom >= 10, 1).nan_to_num(1).clamp(0, 10)
