"""A `TensorAR` as a `Forecaster`."""

import dataclasses
import itertools
import math
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import check_finite
from torchtfm._estimation.options import options_of
from torchtfm._forecast import tuning
from torchtfm._forecast.forecaster import FORECASTERS, Forecaster
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import check_dims
from torchtfm._forecast.tensor_ar.fit import most_paired, tensor_ar
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.prediction import TensorARPrediction
from torchtfm._forecast.tensor_ar.recursion import coming_values, next_value
from torchtfm._timeseries.ragged_edge import filter_step, publication_lags
from torchtfm._timeseries.seasonality.blockwise import means_at


@dataclasses.dataclass(frozen=True, eq=False)
class TensorARForecaster(Forecaster):
    model: TensorAR
    description = "a TensorAR"

    @property
    def context_length(self) -> int:
        return self.model.lags + tuning.BURN_IN

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(map(round, self.model.seasons))

    @property
    def timeline(self) -> tuple[Any, ...] | None:
        return self.model._timeline

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        model, options = self.model, options_of(self.model, progress)
        is_long = math.prod(model.dims) <= most_paired(history.length, model.lags)
        noise = "full" if model.series_correlations is not None and is_long else "kronecker"
        refitted = tensor_ar(
            history.x,
            model.lags,
            method=model.method,
            noise=noise,
            **options,
            **dict(model._settings),
        )
        return TensorARForecaster(refitted)

    def predict(self, history: History, horizon: int) -> TensorARPrediction:
        check_dims(history.x, self.model.dims)
        if history.length < self.model.lags:
            raise ValueError(
                f"the history is too short: x has {history.length} time points, and the model's "
                f"lags need {self.model.lags}"
            )
        end = history.last(self.context_length)
        x, model = end.x, self.model.to(end.values)
        if x.isinf().any():
            check_finite(history.x, "x", allow_nan=True)
        level = model.mean.expand(len(x) + horizon, *model.dims)
        if model.cycles:
            level = level + means_at(model.cycles, model._phases, end.start, len(level), 0)
        unit = 1.0 if model.scale is None else model.scale
        past, skipped = _last_lags(model, (x - level[: len(x)]) / unit)
        path = itertools.islice(coming_values(model.coefficients, past), horizon)
        return TensorARPrediction(model, level[len(x) :] + unit * torch.cat(list(path)), skipped)


def _last_lags(model: TensorAR, centred: Tensor) -> tuple[list[Tensor], int]:
    """The latest first, with each gap forecast. Also the empty time points at the end."""
    if not centred[-model.lags :].isnan().any():
        return list(centred[-model.lags :].split(1))[::-1], 0
    past = [torch.zeros_like(centred[:1])]
    for row in centred.split(1):
        past = [filter_step(next_value(model.coefficients, past), row), *past][: model.lags]
    return past, int(publication_lags(centred.flatten(1).T).min())


FORECASTERS[TensorAR] = TensorARForecaster
