"""Forecasts, and the model of what happens next."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int, check_offset, warn
from torchtfm._base.compiling import never_compiled
from torchtfm._base.context import computing_on
from torchtfm._base.devices import moved, widened
from torchtfm._estimation.in_memory import check_no_offset, checked, in_memory, working
from torchtfm._forecast.ensemble.candidates import Form
from torchtfm._forecast.ensemble.dynamics import Dynamics, Fitted, suited
from torchtfm._forecast.ensemble.fitting import choose_seasons, fit_ensemble
from torchtfm._forecast.factor_var.var import forecast_factors
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import (
    LEAST_LENGTH,
    check_lags,
    check_length,
    check_neighbours,
    covariate_rows,
    reach_of,
    recent_history,
    standardized,
)
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.recent import BYTES_PER_NUMBER, recent
from torchtfm._forecast.tensor_ar.fit import predict_by
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._model import FactorModel
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._timeseries.seasonality.detection import Search, Seasons

Lags: TypeAlias = Literal["auto"] | int | Sequence[int]

_MOST_LAGS = 256
_CYCLES_READ = 4


@never_compiled
def fit_dynamics(
    x: SeriesLike,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: ArrayLike | None = None,
    *,
    progress: bool | None = None,
) -> Dynamics:
    """Learn what happens next in `x`, of shape (T, d_1, ..., d_K), where NaN is a gap.

    Autoregressions are fitted to every direction of every mode, beside seasons, trends and the
    covariates, in several ways. Each way is weighed by its errors on the last quarter of `x`.
    A `Chunked` or `Sharded` series is fitted on as much of its end as its `memory` allows, and a
    warning tells if that is not all of it.

    Args:
        seasons: "auto" to find them, a period in time steps, several periods, or () for none.
        lags: "auto" to choose them, a count p for lags 1 to p, or the lags themselves.
        covariates: (T,) or (T, count) values that are known in advance, such as holidays. All
            series share them, and each has its own response. Rows after the first T are ignored.
        progress: Show a bar: always, never, or by default for long work at a terminal.
    """
    x, skipped = recent(x, "fit_dynamics", _least_history(seasons, lags), (seasons, lags))
    x, periods = checked(x, seasons, "fit_dynamics")
    rows = widened(moved(covariate_rows(covariates, skipped + len(x), "be as long", x), x.device))
    if skipped:
        warn(
            f"fit_dynamics uses the last {len(x)} of {skipped + len(x)} time points; for all, pass "
            f"Chunked a memory of {BYTES_PER_NUMBER * (skipped + len(x)) * x[0].numel()} bytes"
        )
    times = (~x.isnan()).flatten(1).any(1).nonzero()[:, 0]
    first, end = int(times[0]), int(times[-1]) + 1
    named = () if isinstance(periods, Search) else periods
    check_length(min(end - first, len(times) * 2) if named else len(times), named)
    check_neighbours(x)
    form = Form(tuple(x.shape[1:]), named, _chosen_lags(lags, end - first))

    start = skipped + first
    mean = rows[:, start:].mean(1, True)
    scale = (rows[:, start:] - mean).square().mean(1, True).sqrt()
    # A covariate that never moved has no known effect, wherever it goes later.
    scale = scale.where(scale > 1e-12 * mean.abs(), torch.inf)
    values = x[first:end].flatten(1).T.contiguous()
    history = History(values, 0, standardized(rows, mean, scale, start).to(x.device))
    with working(x, "fit_dynamics", progress, "fits") as bar:
        if isinstance(periods, Search):
            form = form._replace(seasons=choose_seasons(history, form, periods))
        ensemble, spread = fit_ensemble(history, form, bar)
    return Dynamics(Fitted(form, start, ensemble, spread, mean, scale, *history.extremes()))


def forecast(
    x: SeriesLike,
    model: Dynamics | TensorAR | FactorModel | None = None,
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
    """The next `horizon` time points after `x`: (horizon, d_1, ..., d_K).

    With a `Dynamics`, a `TensorAR` or no model, this is the mean of `predict`, which see. With
    a `FactorModel`, a ridge VAR with a constant is fitted to the factors of `x`, run forward, and
    mapped back. That forecasts only what the factors hold, and mostly errs far more.

    Args:
        lags: For a `FactorModel`, 1 unless given. Else as in `fit_dynamics`.
        ridge: For a `FactorModel`: the penalty on each coefficient, where the factors are
            whitened. By default 0.001.
        allow_missing: For a `FactorModel`, as in `transform`. Otherwise NaN is always a gap.
    """
    if isinstance(model, FactorModel):
        refuse("a FactorModel", seasons=seasons, covariates=covariates)
        lags, ridge = 1 if lags is None else lags, 1e-3 if ridge is None else ridge
        return forecast_factors(
            x, model, _check_horizon(horizon), lags, ridge, allow_missing, offset
        )
    if model is not None and not isinstance(model, Dynamics | TensorAR):
        hint = f"; did you mean horizon={model}?" if isinstance(model, int) else ""
        raise TypeError(
            "model must be a FactorModel, a Dynamics, a TensorAR or None, but is a "
            f"{type(model).__name__}{hint}"
        )
    if ridge is not None:
        raise ValueError("ridge is for a FactorModel; a Dynamics chooses its own shrinkage")
    return predict(
        x,
        model,
        horizon,
        seasons=seasons,
        lags="auto" if lags is None else lags,
        covariates=covariates,
        offset=offset,
        progress=progress,
    ).mean


@never_compiled
def predict(
    x: SeriesLike,
    model: Dynamics | TensorAR | None = None,
    horizon: int | None = None,
    *,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: ArrayLike | None = None,
    offset: int = 0,
    progress: bool | None = None,
) -> Prediction:
    """The next `horizon` time points after `x`, with their mean, intervals and sample paths.

    Only the end of `x` is read, and nothing is refitted. NaN is a gap. Series that have not yet
    reported are inferred from those that have, and an empty last row is one more step ahead.

    Args:
        model: From `fit_dynamics` or `tensor_ar`. With none, `fit_dynamics` is run on `x`.
        seasons, lags, progress: For that fit.
        covariates: From the start of `x` to the end of the horizon, if the model has any.
        offset: The steps from the start of the fitted series to the start of `x`.
    """
    if model is not None and not isinstance(model, Dynamics | TensorAR):
        raise TypeError(
            "model must be a Dynamics, from fit_dynamics, a TensorAR or None, but is a "
            f"{type(model).__name__}"
        )
    horizon, offset = _check_horizon(horizon), check_offset(offset)
    if isinstance(model, TensorAR):
        refuse("a TensorAR", seasons=seasons, lags=lags, covariates=covariates)
        return predict_by(x, model, horizon, offset)
    if model is None:
        check_no_offset(offset)
        if not isinstance(x, Chunked | Sharded):  # So that the error comes before the long fit.
            x = in_memory(x, "predict")
            covariate_rows(covariates, len(x) + horizon, "reach the end of the horizon", x)
        model = fit_dynamics(x, seasons, lags, covariates, progress=progress)
    else:
        refuse("a fitted Dynamics", seasons=seasons, lags=lags)
    end = recent(x, "predict", 2 * reach_of(model._fitted), (horizon, offset))
    fitted = suited(model._fitted, end.x)
    with torch.no_grad(), computing_on(end.x.device):
        history, empty = recent_history(end, fitted, covariates, horizon, offset)
        return Prediction(fitted, history, horizon, empty)


def _least_history(*named: object) -> int:
    """Enough for any seasons and lags. They are checked once x is at hand."""
    steps: list[object] = []
    for value in named:
        value = value.tolist() if isinstance(value, Tensor | np.ndarray) else value
        steps += [*value[:1], *value[-1:]] if isinstance(value, range) else []
        steps += value if isinstance(value, list | tuple) else [value]
    whole = [int(step) for step in steps if isinstance(step, int | np.integer)]
    return _CYCLES_READ * max([LEAST_LENGTH, *whole])


def _chosen_lags(lags: object, length: int) -> tuple[int, ...] | None:
    if isinstance(lags, str):
        if lags != "auto":
            raise ValueError(f"lags must be 'auto', a count or several lags, but is {lags!r}")
        return None
    chosen = check_lags(
        lags, length // 2, f"half of the {length} time points, as the history is too short for more"
    )
    if len(chosen) > _MOST_LAGS:
        raise ValueError(f"lags must name at most {_MOST_LAGS} lags, but names {len(chosen)}")
    return chosen


def _check_horizon(horizon: int | None) -> int:
    if horizon is None:
        raise TypeError("horizon is missing: pass the number of steps ahead, as in horizon=24")
    return check_int(horizon, "horizon", 1)


def refuse(kind: str, **arguments: object) -> None:
    for name, value in arguments.items():
        if not (value is None or (isinstance(value, str) and value == "auto")):
            raise ValueError(f"{name} cannot be given with {kind}; pass it to the fit")
