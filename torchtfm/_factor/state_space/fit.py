"""`state_space`: from a user's arguments to a fitted dynamic factor model."""

from __future__ import annotations

import math
from typing import cast

import torch
from torch import Tensor

from torchtfm._base.checks import (
    ArrayLike,
    RankLike,
    check_choice,
    check_finite,
    check_flag,
    check_int,
    per_mode,
)
from torchtfm._base.devices import converted, widened
from torchtfm._base.progress import Progress
from torchtfm._base.tracing import never_compiled
from torchtfm._estimation.in_memory import in_memory, working
from torchtfm._estimation.problem import Stopping
from torchtfm._estimation.settings import keeps
from torchtfm._factor.state_space import diagnostics, tuning, wild
from torchtfm._factor.state_space.aggregation import Aggregation, window_width
from torchtfm._factor.state_space.em import Run, corrected_aic, maximize
from torchtfm._factor.state_space.frequencies import Aggregated, check_aggregated
from torchtfm._factor.state_space.loadings import FreeLoadings
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.packaging import package
from torchtfm._factor.state_space.start import free_start, kronecker_start, warmed_up
from torchtfm._factor.state_space.system import Observations
from torchtfm._factor.state_space.units import Units
from torchtfm._timeseries.nesting import absent_series

_STARTS = {"free": free_start, "kronecker": kronecker_start}
_LARGEST_STATE = 1024


@never_compiled
@keeps("max_iter", "tol")
def state_space(
    x: ArrayLike,
    rank: RankLike,
    *,
    lags: int = 2,
    aggregated: Aggregated = None,
    loadings: str = "auto",
    robust: bool = True,
    max_iter: int = 100,
    tol: float = 1e-5,
    progress: bool | None = None,
) -> StateSpace:
    """Fit a dynamic factor model to series of mixed frequency, with any pattern of gaps.

    The model is `X_t = mean + scale * (L g_t + E_t)`, with `f_t = sum_p Phi_p f_{t-p} + u_t`. For
    most series g_t is f_t, and for a slow one it is `sum_j w_j f_{t-j}` (Mariano and Murasawa,
    2003). It is fitted by EM (Banbura and Modugno, 2014), from the loadings of `hooi`. `impute`
    then nowcasts with it, and `transform`, `predict`, `backtest` and `news` take it too.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled, and in memory. NaN is a gap. The
            series should be stationary, as growth rates are, and have no seasons.
        lags: p runs from 1 to this.
        aggregated: The rows of the last mode, by label or place, that are seen only every few
            times, each value at the last time of its period. Each is `"growth"`, the growth of the
            period's mean level over the last period's; `"mean"` or `"sum"`; or the weights w on
            this and earlier times.
        loadings: `"kronecker"` for `L = A_1 (x) ... (x) A_K`, or `"free"` for any L with as many
            factors. `"auto"` fits both, and keeps the one with the lower corrected AIC.
        robust: Whether to weigh down wild times and cells, here and in the data that the model is
            later given. A warning names them.
        max_iter: The most sweeps of EM, after two to six that make its start.
        tol: Stop once a sweep adds less than this to the log likelihood, for each value of `x`.

    Returns:
        A `StateSpace`.

    Example:
        >>> x = tfm.simulate(240, (6, 5), 1, noise="independent").x
        >>> x[2::3, :, 4] = x[:, :, 4].view(80, 3, 6).mean(1)  # The last column is quarterly.
        >>> x[0::3, :, 4] = x[1::3, :, 4] = x[-1, :, 4] = torch.nan
        >>> model = tfm.state_space(x, 1, aggregated={4: "mean"})
        >>> tfm.impute(x, model)[-1, :, 4].isnan().any()  # The nowcasts.
        tensor(False)
    """
    x, lags = in_memory(x, "state_space").contiguous(), check_int(lags, "lags", 1)
    dims, stopping = tuple(x.shape[1:]), Stopping(max_iter, tol)
    rank, robust = per_mode(rank, "rank", dims), check_flag(robust, "robust")
    choice = check_choice(loadings, "loadings", ("auto", *_STARTS))
    structures = ["free"] if len(dims) == 1 else [*_STARTS] if choice == "auto" else [choice]
    # Inference mode spares each small operation its bookkeeping.
    with working(x, "state_space", progress, "sweeps") as bar, torch.inference_mode():
        check_finite(x, "x", allow_nan=True)
        frequencies = check_aggregated(aggregated, ~x.isnan())
        _check_state(math.prod(rank), window_width(frequencies.weights, lags))
        rows = widened(x).flatten(1)
        units = Units.of(rows, dims, torch.finfo(x.dtype).eps)
        aggregation = Aggregation.of(frequencies.weights, dims, lags, rows)
        data = Observations.of(units.standardized(rows), aggregation)
        _check_enough(data, math.prod(rank), lags)
        run = _best_run(data, dims, rank, lags, structures, robust, stopping, bar)
        model = package(run, units, frequencies, rank, robust, x)
        diagnostics.warn_of_unfitted(_unfitted(run, units, x), dims)
        diagnostics.warn_of_wild(run.last.posterior.data, dims)
        diagnostics.warn_if_not_stationary(model, run.last.posterior)
    return cast(StateSpace, converted(Tensor.clone, model))  # Which autograd accepts.


def _best_run(
    data: Observations,
    dims: tuple[int, ...],
    rank: tuple[int, ...],
    lags: int,
    structures: list[str],
    robust: bool,
    stopping: Stopping,
    bar: Progress,
) -> Run:
    """The first structure finds the wild values, so that all likelihoods are of the same data."""
    sizes = None
    if robust:
        guess = wild.first_guess(data, 1.0, lags)
        data, sizes = data.under(wild.discounted(guess, guess.noise, data)), guess.noise
    runs: list[Run] = []
    for name in structures:
        start = warmed_up(_STARTS[name](data, dims, rank), data, lags, sizes, bar)
        runs.append(maximize(start, stopping, bar))
        data, sizes = start.posterior.data, None
    if not (runs := [run for run in runs if math.isfinite(run.log_likelihoods[-1])]):
        raise ValueError(
            f"the fit broke down, as x does not support {math.prod(rank)} factors with {lags} "
            "lags; lower the rank"
        )
    return min(runs, key=corrected_aic) if len(runs) > 1 else runs[0]


def _unfitted(run: Run, units: Units, x: Tensor) -> Tensor:
    """Without the pairs that do not exist, where one mode is nested in another."""
    structure, absent = run.last.structure, absent_series(x)
    is_fitted = structure.has_row if isinstance(structure, FreeLoadings) else units.is_fitted
    return ~(is_fitted if absent is None else is_fitted | absent.flatten().to(is_fitted.device))


def _check_state(size: int, width: int) -> None:
    if size * width > _LARGEST_STATE:
        raise ValueError(
            f"{size} factors, over the {width} times that the lags or the weights span, make a "
            f"state of {size * width}, which is over the limit of {_LARGEST_STATE}; lower either"
        )


def _check_enough(data: Observations, size: int, lags: int) -> None:
    n_times, n_series = data.is_seen.any(1).sum(), (data.counts > size + 2).sum()
    if not data.counts.any():
        raise ValueError(
            f"every series of x is constant or has fewer than {tuning.LEAST_VALUES} values, so "
            "there are no factors to estimate"
        )
    if n_times < (least := size * (lags + 1) + 2):
        raise ValueError(
            f"x is too short: it has values at {int(n_times)} times, and {size} factors with "
            f"{lags} lags need {least}; lower the rank or the lags"
        )
    if n_series < size:
        raise ValueError(
            f"{size} factors need as many series that vary and have over {size + 2} values, but x "
            f"has {int(n_series)}; lower the rank"
        )
