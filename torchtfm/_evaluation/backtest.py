"""Forecasts of a user's own past, beside the baselines."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_finite, check_int, check_share
from torchtfm._base.compiling import never_compiled
from torchtfm._base.warning import unnamed_outliers
from torchtfm._calendar.holidays import HolidaysLike
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._evaluation.baselines import baselines
from torchtfm._evaluation.scores import Backtest, score
from torchtfm._forecast.covariates import Covariates, known_from
from torchtfm._forecast.forecaster import as_forecaster
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import LEAST_LENGTH, Lags, Nonlinear
from torchtfm._forecast.predict import Model
from torchtfm._timeseries.seasonality.periods import Seasons

_MOST_ORIGINS = 200  # Unless the user asks for more.


@never_compiled
def backtest(
    x: ArrayLike,
    model: Model | None = None,
    *,
    horizon: int = 1,
    n_scored: int | None = None,
    level: float = 0.95,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Covariates = None,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool | None = None,
    ridge: float | None = None,
    progress: bool | None = None,
) -> Backtest:
    """How well the end of `x` would have been forecast, by torchtfm and by one-line baselines.

    This is rolling-origin evaluation (Tashman, 2000). Every method is fitted once, on what precedes
    the last `n_scored` time points. Those are then forecast `horizon` at a time, each block from
    all the data before it. The seasonal baselines get whichever season serves them best. Gaps are
    not scored, nor series that the fit never saw.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        model: A `Dynamics`, a `TensorAR` or a `FactorModel`; by default the ensemble. Only its
            settings are used: it is fitted anew, since it may have seen the scored times. A factor
            VAR is fitted at each origin, as in `predict`.
        horizon: The steps in each block.
        n_scored: By default a fifth of `x`, in whole blocks, and at most 200 of them.
        level: Of the intervals whose coverage is counted.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.

    Returns:
        A `Backtest`, which prints as a table.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> scores = tfm.backtest(x, horizon=24)
        >>> scores.rmse["torchtfm"] < scores.rmse["last value"]
        True
    """
    forecaster = as_forecaster(model).using(
        covariates,
        seasons=seasons,
        lags=lags,
        holidays=holidays,
        nonlinear=nonlinear,
        robust=robust,
        ridge=ridge,
    )
    x, horizon = in_memory(x, "backtest"), check_int(horizon, "horizon", 1)
    level, start = check_share(level, "level"), _first_scored(len(x), horizon, n_scored)
    check_finite(x, "x", allow_nan=True)
    history = History.of(x, 0, known_from(covariates, x, len(x), "be as long"))
    truth = x[start:].masked_fill(x[:start].isnan().all(0), torch.nan).flatten(1).T
    if truth.isnan().all():
        raise ValueError(
            f"there is nothing to score: no series has a value both in the last {len(x) - start} "
            "time points and before them; change n_scored"
        )
    fitted = forecaster.refit(history.first(start), progress)
    means, is_covered = [], []
    with working(x, "backtest", progress, "origins") as bar, unnamed_outliers():
        for origin in range(start, len(x), horizon):
            coming = x[origin : origin + horizon]
            prediction = fitted.predict(history.first(origin), len(coming))
            low, high = prediction.interval(level)
            means.append(prediction.mean)
            is_covered.append((low <= coming) & (coming <= high))
            bar.advance(1)
        ours, covered = (torch.cat(blocks).flatten(1).T for blocks in (means, is_covered))
        rivals = _baseline_forecasts(history, start, horizon, fitted.periods)
        return score(truth, ours, covered, rivals, horizon, level, fitted.periods)


def _baseline_forecasts(
    history: History, start: int, horizon: int, seasons: tuple[int, ...]
) -> Iterator[tuple[str, Tensor]]:
    history = history.with_values(history.values.contiguous())
    times = torch.arange(start, history.length, device=history.values.device)
    for baseline in baselines(seasons):
        fitted = baseline.refit(history.first(start))
        yield baseline.name, fitted.forecast_at(history, times, (times - start) % horizon + 1)


def _first_scored(length: int, horizon: int, n_scored: int | None) -> int:
    if n_scored is None:
        n_scored = horizon * min(max(length // (5 * horizon), 1), _MOST_ORIGINS)
    if check_int(n_scored, "n_scored", 1) < horizon:
        raise ValueError(f"n_scored must be at least the horizon, {horizon}, but is {n_scored}")
    if length - n_scored < LEAST_LENGTH:
        raise ValueError(
            f"the history is too short: x has {length} time points, the last {n_scored} are to be "
            f"scored, and a fit needs at least {LEAST_LENGTH} before them"
        )
    return length - int(n_scored)
