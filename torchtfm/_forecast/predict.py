"""`forecast` and `predict`, which serve every `Forecaster` alike."""

from __future__ import annotations

from typing import TypeAlias

from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int, check_offset
from torchtfm._base.compiling import never_compiled
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.forecaster import Forecaster, Request, as_forecaster
from torchtfm._forecast.inputs import Lags
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike
from torchtfm._timeseries.seasonality.periods import Seasons

# For editors and type checkers alone. At run time, `as_forecaster` knows the kinds.
Model: TypeAlias = Dynamics | TensorAR | FactorModel | Forecaster


def forecast(
    x: SeriesLike,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags | None = None,
    covariates: ArrayLike | None = None,
    offset: int = 0,
    ridge: float | None = None,
    allow_missing: bool = False,
    progress: bool | None = None,
) -> Tensor:
    """DOC"""
    forecaster = as_forecaster(model).using(covariates, seasons=seasons, lags=lags, ridge=ridge)
    request = Request(_checked(horizon), check_offset(offset), covariates, allow_missing, progress)
    return forecaster.forecast_from(x, request)


@never_compiled
def predict(
    x: SeriesLike,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: ArrayLike | None = None,
    offset: int = 0,
    ridge: float | None = None,
    allow_missing: bool = True,
    progress: bool | None = None,
) -> Prediction:
    """DOC"""
    forecaster = as_forecaster(model).using(covariates, seasons=seasons, lags=lags, ridge=ridge)
    request = Request(_checked(horizon), check_offset(offset), covariates, allow_missing, progress)
    return forecaster.predict_from(x, request)


def _checked(horizon: int | None) -> int:
    if horizon is None:
        raise TypeError("horizon is missing: pass the number of steps ahead, as in horizon=24")
    return check_int(horizon, "horizon", 1)
