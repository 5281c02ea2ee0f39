"""`fit_dynamics`: from a user's arguments to a fitted ensemble."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike
from torchtfm._base.compiling import never_compiled
from torchtfm._base.devices import moved, widened
from torchtfm._base.warning import DataWarning, warn
from torchtfm._estimation.in_memory import checked, working
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.seasons import choose_seasons
from torchtfm._forecast.ensemble.selection import fit_combination
from torchtfm._forecast.ensemble.state import EnsembleState, standardized
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import LEAST_LENGTH, Lags, check_lags, covariate_rows
from torchtfm._forecast.recent import BYTES_PER_NUMBER, recent
from torchtfm._series.source import SeriesLike
from torchtfm._timeseries.seasonality.periods import Search, Seasons

_MOST_LAGS = 256
_LEAST_CYCLES = 2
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
    """Fit the ensemble forecaster to `x`, where NaN is a gap.

    Each member has the form

        BoxCox(X_t) = level + trend_t + seasonal_t + B w_t + C_t x_1 U_1 ... x_K U_K

    for covariates w and orthonormal bases U_k. Each entry of C follows a heterogeneous
    autoregression (Corsi, 2009), and all are pooled by empirical Bayes. Members are weighted by
    their errors on the last quarter of `x` (after Bates and Granger, 1969), which also calibrate
    the intervals.

    A `Chunked` or `Sharded` series is fitted on as much of its end as its `memory` allows, and a
    warning tells if that is not all of it.

    Args:
        seasons: "auto" to find them, a period in time steps, several periods, or () for none.
        lags: "auto" to choose them, a count p for lags 1 to p, or the lags themselves.
        covariates: (T,) or (T, count) values that are known in advance, such as holidays. All
            series share them, and each has its own response. Rows after the first T are ignored.

    Returns:
        A `Dynamics`, for `forecast`, `predict` and `backtest`.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> dynamics = tfm.fit_dynamics(x[:200], seasons=24)
        >>> tfm.forecast(x, dynamics, 24).shape  # New data need no refit.
        torch.Size([24, 4, 3])
    """
    x, skipped = recent(x, "fit_dynamics", _least_history(seasons, lags), (seasons, lags))
    x, periods = checked(x, seasons, "fit_dynamics")
    rows = widened(moved(covariate_rows(covariates, skipped + len(x), "be as long", x), x.device))
    if skipped:
        warn(
            DataWarning,
            f"fit_dynamics uses the last {len(x)} of {skipped + len(x)} time points; for all, pass "
            f"Chunked a memory of {BYTES_PER_NUMBER * (skipped + len(x)) * x[0].numel()} bytes",
        )
    times = (~x.isnan()).flatten(1).any(1).nonzero()[:, 0]
    first, end = int(times[0]), int(times[-1]) + 1
    named = () if isinstance(periods, Search) else periods
    _check_length(min(end - first, len(times) * 2) if named else len(times), named)
    _check_neighbours(x)
    config = EnsembleConfig(tuple(x.shape[1:]), named, _chosen_lags(lags, end - first))

    start = skipped + first
    mean = rows[:, start:].mean(1, True)
    scale = (rows[:, start:] - mean).square().mean(1, True).sqrt()
    # A covariate that never moved has no known effect, wherever it goes later.
    scale = scale.where(scale > 1e-12 * mean.abs(), torch.inf)
    values = x[first:end].flatten(1).T.contiguous()
    history = History(values, config.dims, 0, standardized(rows, mean, scale, start).to(x.device))
    with working(x, "fit_dynamics", progress, "fits") as bar:
        if isinstance(periods, Search):
            config = config._replace(seasons=choose_seasons(history, config, periods))
        fitted = fit_combination(history, config, bar)
    return Dynamics(EnsembleState(config, start, *fitted, mean, scale, *history.extremes()))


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


def _check_length(length: int, seasons: tuple[int, ...]) -> None:
    if length < LEAST_LENGTH:
        raise ValueError(
            f"the history is too short: it has {length} time points with data, and a fit needs at "
            f"least {LEAST_LENGTH}; time is the first axis of x"
        )
    if seasons and length < _LEAST_CYCLES * seasons[-1]:
        raise ValueError(
            f"the history is too short for a season of {seasons[-1]}: it has {length} time points, "
            f"and needs two cycles, which are {_LEAST_CYCLES * seasons[-1]}; drop that season"
        )


def _check_neighbours(x: Tensor) -> None:
    observed = ~x.isnan()
    if not (observed[1:] & observed[:-1]).any():
        raise ValueError(
            "no series has values at two time points in a row, so one step cannot be learnt; drop "
            "the empty rows, as the data have a lower frequency"
        )
