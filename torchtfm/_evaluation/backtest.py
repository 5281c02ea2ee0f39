"""Forecasts of a user's own past, beside the baselines."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_finite, check_int, check_share
from torchtfm._base.progress import Progress
from torchtfm._base.tracing import never_compiled
from torchtfm._calendar.holidays import HolidaysLike
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._evaluation.baselines import BASELINE_NAMES
from torchtfm._evaluation.result import Backtest
from torchtfm._evaluation.rolling_origin import RollingOrigin
from torchtfm._evaluation.scores import METRICS, Score, Scorer
from torchtfm._forecast.covariates import Covariates, known_from
from torchtfm._forecast.forecaster import as_forecaster
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import LEAST_LENGTH, Lags, Nonlinear
from torchtfm._forecast.outside import Outsiders, check_outsiders
from torchtfm._forecast.pooling import pooled_with
from torchtfm._forecast.predict import Model
from torchtfm._forecast.prediction import OURS
from torchtfm._forecast.quantile_loss import naive_errors
from torchtfm._timeseries.seasonality.periods import Seasons

_MOST_ORIGINS = 200  # Unless the user asks for more.


@never_compiled
def backtest(
    x: ArrayLike,
    model: Model | None = None,
    *,
    horizon: int = 1,
    n_scored: int | None = None,
    windows: int | None = None,
    rivals: Outsiders = None,
    members: Outsiders = None,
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
    """How well the end of `x` would have been forecast, by torchtfm, rivals and one-line baselines.

    This is rolling-origin evaluation (Tashman, 2000). The last time points are forecast `horizon`
    at a time, each block from all the data before it. The model and the baselines are fitted once,
    before the first block, or with `windows` anew before each. The seasonal baselines get whichever
    season serves them best. Gaps are not scored, nor series that the fit never saw.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled. It must be in memory.
        model: A `Dynamics`, a `StateSpace`, a `TensorAR` or a `FactorModel`; by default the
            ensemble. Only its settings are used: it is fitted anew, since it may have seen the
            scored times. A factor VAR is fitted at each origin, as in `predict`.
        horizon: The steps in each block.
        n_scored: By default a fifth of `x`, in whole blocks, and at most 200 of them.
        windows: In place of `n_scored`: the number of blocks, each with a fit of its own.
        rivals: Other forecasters by name, to be scored on the same cells. Each is a function like
            one of the `members`. Its point forecast is the mean of its deciles.
        members: As in `predict`. They are weighed at each fit.
        level: Of the intervals whose coverage is counted.
        seasons: With no model, as in `fit_dynamics`.
        lags: With no model, as in `fit_dynamics`. With a `FactorModel`, the lags of its VAR, by
            default 1.
        covariates: For the ensemble, as in `fit_dynamics`.
        holidays: With no model, as in `fit_dynamics`.
        nonlinear: With no model, as in `fit_dynamics`.
        robust: With no model, as in `fit_dynamics`, where it is True by default.

    Returns:
        A `Backtest`, which prints as a table, and keeps every forecast.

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
    level, start = check_share(level, "level"), _first_scored(len(x), horizon, n_scored, windows)
    others = check_outsiders(rivals, "rival", ["actual", "origin", "step", *BASELINE_NAMES])
    forecaster = pooled_with(forecaster, check_outsiders(members, "member"), horizon)
    check_finite(x, "x", allow_nan=True)
    history = History.of(x, 0, known_from(covariates, x, len(x), "be as long"))
    span = len(x) - start if windows is None else horizon
    fits = [range(first, first + span, horizon) for first in range(start, len(x), span)]
    is_unseen = _by_fit(x, fits, lambda past: past.isnan().all(0))
    truth = x[start:].masked_fill(is_unseen, torch.nan)
    if truth.isnan().all():
        raise ValueError(
            f"there is nothing to score: no series has a value both in the last {len(x) - start} "
            "time points and before them; change n_scored"
        )
    rolling = RollingOrigin(history, fits)
    with Progress(progress, "backtest", "forecasts") as bar:
        theirs = rolling.rivals(others, bar)  # First, and under the caller's own settings.
    with working(x, "backtest", progress, "origins") as bar:
        ours, is_covered, periods = rolling.ours(forecaster, level, bar, not windows and progress)
        scales = _by_fit(x, fits, lambda past: naive_errors(past, min(periods, default=1)))
        scorer, kept = Scorer(truth, scales, horizon), {OURS: ours, **theirs}
        scores, means = {}, {}
        for name, found in itertools.chain(kept.items(), rolling.baselines(periods, truth)):
            scores[name] = scorer.scores(*found)
            means[name] = found.means.masked_fill(is_unseen, torch.nan)
        coverage = scorer.mean(is_covered)
    return Backtest(
        **_by_metric(scores, x),
        coverage=coverage.overall,
        coverage_by_step=coverage.by_step.to(x),
        level=level,
        horizon=horizon,
        n_scored=len(truth),
        windows=len(fits),
        seasons=periods,
        forecasts=means,
        deciles={n: found.deciles.masked_fill_(is_unseen, torch.nan) for n, found in kept.items()},
        actual=x[start:].clone(),
        times=range(start - 1, len(x)),
    )


def _by_fit(x: Tensor, fits: list[range], statistic: Callable[[Tensor], Tensor]) -> Tensor:
    """At each scored time, a statistic of each series in the data that its fit saw."""
    parts = (statistic(x[: o.start]).expand(o.stop - o.start, *x.shape[1:]) for o in fits)
    return torch.cat(list(parts))


def _by_metric(scores: dict[str, dict[str, Score]], like: Tensor) -> dict[str, Any]:
    """The fields of a `Backtest`, from each method's scores."""

    def each(part: Callable[[Score], Any]) -> dict[str, dict[str, Any]]:
        return {m: {name: part(own[m]) for name, own in scores.items()} for m in METRICS}

    by_step, by_series = each(lambda s: s.by_step.to(like)), each(lambda s: s.by_series.to(like))
    tables = {"by_step": by_step, "by_series": by_series, "rmse_by_step": by_step["rmse"]}
    return each(lambda s: s.overall) | tables


def _first_scored(length: int, horizon: int, n_scored: int | None, windows: int | None) -> int:
    if windows is not None:
        if n_scored is not None:
            raise ValueError("windows and n_scored each say how much is scored, so pass only one")
        n_scored = horizon * check_int(windows, "windows", 1)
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
