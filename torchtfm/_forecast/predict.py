"""`forecast` and `predict`, which serve every `Forecaster` alike."""

from __future__ import annotations

import math
from typing import TypeAlias

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor
from torchtfm._base.limits import check_horizon
from torchtfm._base.offsets import Offset, OffsetLike
from torchtfm._base.tracing import never_compiled, traceable
from torchtfm._calendar.holidays import HolidaysLike
from torchtfm._estimation.census import absent_rows
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._forecast import operator
from torchtfm._forecast.covariates import Covariates
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.forecaster import FittedEnsemble
from torchtfm._forecast.forecaster import Forecaster, Request, as_forecaster
from torchtfm._forecast.inputs import Lags, Nonlinear
from torchtfm._forecast.outside import Outsiders, check_outsiders
from torchtfm._forecast.pooling import pooled_with
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.recent import recent
from torchtfm._forecast.restricted import Bounds, RestrictedPrediction, check_bounds
from torchtfm._forecast.state_space.scenario import Scenario
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._model import FactorModel
from torchtfm._series.holding import Holding
from torchtfm._series.source import SeriesLike, is_sharded_by_rows
from torchtfm._timeseries.nesting import absent_series, may_be_nested
from torchtfm._timeseries.seasonality.periods import Seasons

_LEAST_READ = 64  # Time points of a series on disk, to tell which series exist.

# For editors and type checkers alone. At run time, `as_forecaster` knows the kinds.
Model: TypeAlias = Dynamics | StateSpace | TensorAR | FactorModel | Forecaster


def forecast(
    x: SeriesLike,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags | None = None,
    covariates: Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = False,
    progress: bool | None = None,
) -> Tensor:
    """The next `horizon` time points after `x`: the mean of `predict`, which has the details.

    Args:
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.

    Returns:
        (horizon, d_1, ..., d_K), after the axes of any batch. For labelled data, an object of their
        kind, with the coming times.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> tfm.forecast(x, horizon=24).shape
        torch.Size([24, 4, 3])
    """
    forecaster = as_forecaster(model).using(
        covariates,
        seasons=seasons,
        lags=lags,
        holidays=holidays,
        nonlinear=nonlinear,
        robust=robust,
        ridge=ridge,
        scenario=scenario,
    )
    horizon, offset = _checked(x, forecaster, horizon, offset)
    request = Request(horizon, offset, covariates, allow_missing, progress)
    forecaster = pooled_with(forecaster, check_outsiders(members, "member"), horizon)
    if isinstance(model, Dynamics) and not members and operator.is_needed(x, offset, covariates):
        ends = list(check_bounds(bounds))
        return operator.recorded_forecast(x, model, horizon, offset, covariates, ends)
    if bounds is not None:
        return _restricted(forecaster, x, request, bounds).mean
    means = forecaster.forecast_from(x, request)
    if isinstance(model, FactorModel) and not allow_missing:
        return means  # It has refused any gap, so no series is absent.
    is_absent = _absent(x, forecaster)
    return means if is_absent is None else means.masked_fill(is_absent, torch.nan)


@never_compiled
def predict(
    x: SeriesLike,
    model: Model | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    members: Outsiders = None,
    bounds: Bounds = None,
    scenario: Scenario = None,
    offset: OffsetLike = None,
    ridge: float | None = None,
    allow_missing: bool = True,
    progress: bool | None = None,
) -> Prediction:
    """The next `horizon` time points after `x`, with their mean, intervals and sample paths.

    With a `Dynamics` or a `TensorAR`, only the end of `x` is read, and nothing is refitted. A
    `StateSpace` smooths `x`, and goes on from its last factors. With a `FactorModel`, the ridge VAR
    `F_t = c + sum_l B_l F_{t-l} + e_t` is fitted to the factors of `x`, which may be a batch. That
    forecasts only what the factors hold, and mostly errs far more.

    A `Dynamics` also takes a batch of windows, (B, L, d_1, ..., d_K), with one `offset` for each.
    Covariates then lead with the batch's axis too. Gradients flow from the mean to a batch, and not
    to one series.

    Series that have not yet been published are nowcast, and an empty last row is one more step
    ahead. Where one mode is nested in another, the pairs that do not exist are NaN.

    Args:
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`. With none,
            `fit_dynamics` is run on `x`.
        horizon: The number of steps ahead, up to a million.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`, from the start of `x` to the end of the
            horizon.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.
        members: Outside forecasters by name, whose quantiles are averaged with ours. Each is a
            function `(history, horizon, covariates, levels)` on bare tensors, which returns
            (levels, horizon, d_1, ..., d_K). To weigh them, all are run from three late origins.
        bounds: `(low, high)`, which no value can pass. Either may be None.
        allow_missing: With a `FactorModel`, whether NaN is a gap or an error. Otherwise it is a
            gap.

    Returns:
        A `Prediction`. For labelled data, it gives objects of their kind.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> low, high = tfm.predict(x, horizon=24).interval(0.9)
        >>> tfm.predict(x, tfm.hooi(x, 1, seasons=24), 24)
        Prediction(horizon=24, dims=(4, 3))
    """
    forecaster = as_forecaster(model).using(
        covariates,
        seasons=seasons,
        lags=lags,
        holidays=holidays,
        nonlinear=nonlinear,
        robust=robust,
        ridge=ridge,
        scenario=scenario,
    )
    horizon, offset = _checked(x, forecaster, horizon, offset)
    request = Request(horizon, offset, covariates, allow_missing, progress)
    forecaster = pooled_with(forecaster, check_outsiders(members, "member"), horizon)
    return _restricted(forecaster, x, request, bounds)


@never_compiled
def _restricted(
    forecaster: Forecaster, x: SeriesLike, request: Request, bounds: Bounds
) -> Prediction:
    low, high = check_bounds(bounds)
    prediction, is_absent = forecaster.predict_from(x, request), _absent(x, forecaster)
    if bounds is None and is_absent is None:
        return prediction
    return RestrictedPrediction(prediction, low, high, is_absent)


@never_compiled
def _absent(x: SeriesLike, forecaster: Forecaster) -> Tensor | None:
    if forecaster.is_batch(x):
        return _absent_by_window(x, forecaster) if isinstance(forecaster, FittedEnsemble) else None
    if is_sharded_by_rows(x):
        return absent_rows(Holding.of(x))
    is_likely = may_be_nested(recent(x, "predict", 1, most=1).x[-1].flatten().isnan())
    return absent_series(recent(x, "predict", _LEAST_READ).x) if is_likely else None


def _absent_by_window(x: SeriesLike, ensemble: FittedEnsemble) -> Tensor | None:
    x, axis = as_tensor(x, "x"), -len(ensemble.model.dims) - 1
    windows = x.detach().reshape(-1, *x.shape[axis:])
    absent = torch.zeros_like(windows[:, :1], dtype=torch.bool)
    for place in may_be_nested(windows[:, -1].flatten(1).isnan()).nonzero()[:, 0].tolist():
        if (found := absent_series(windows[place])) is not None:
            absent[place] = found
    return absent.view(*x.shape[:axis], *absent.shape[1:]) if absent.any() else None


@traceable
def _checked(
    x: SeriesLike, forecaster: Forecaster, horizon: int | None, offset: OffsetLike
) -> tuple[int, Offset]:
    if horizon is None:
        raise TypeError("horizon is missing: pass the number of steps ahead, as in horizon=24")
    horizon = check_horizon(horizon, math.prod(getattr(x, "shape", ())[1:]))
    return horizon, forecaster.offsets(x, offset)


operator.register(forecast)
