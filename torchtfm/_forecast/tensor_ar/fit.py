"""`tensor_ar`: from a user's arguments to a fitted tensor autoregression."""

from __future__ import annotations

import math
from typing import Unpack, cast

import numpy as np
import torch

from torchtfm._base.checks import check_choice, check_int
from torchtfm._base.limits import MOST_PAIRED
from torchtfm._base.naming import mode_name
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import FitWarning, warn
from torchtfm._estimation.in_memory import in_memory
from torchtfm._estimation.options import Options, RuleOptions, check_keywords
from torchtfm._estimation.packaging import levels
from torchtfm._estimation.preparation import opened, prepare
from torchtfm._estimation.problem import Stopping
from torchtfm._estimation.settings import keeps
from torchtfm._forecast import tuning
from torchtfm._forecast.tensor_ar.estimation import by_lag, estimate
from torchtfm._forecast.tensor_ar.gaps import with_drawn_gaps
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.noise import noise_of
from torchtfm._forecast.tensor_ar.order import MOST_REGRESSORS, criteria, longest_order
from torchtfm._forecast.tensor_ar.recursion import spectral_radius, spent_share
from torchtfm._impute.impute import impute
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike


@never_compiled
@keeps("max_iter", "tol")
def tensor_ar(
    x: SeriesLike,
    lags: int | str = 1,
    *,
    method: str = "lse",
    noise: str = "auto",
    max_iter: int = 200,
    tol: float = 1e-10,
    **options: Unpack[RuleOptions],
) -> TensorAR:
    """Fit `X_t - mean = sum_p (X_{t-p} - mean) x_1 A_p1 ... x_K A_pK + E_t` (Li and Xiao, 2021).

    `forecast`, `predict`, `backtest`, `standard_errors`, `summary` and `responses` take the result.
    A warning tells if it is not stationary.

    Args:
        lags: p runs from 1 to this. `"bic"` takes the best of up to 12 by Schwarz's criterion.
        method: `"lse"` is least squares. `"mle"` is maximum likelihood, for Gaussian noise whose
            covariance is a Kronecker product.
        noise: The covariance of E_t that the model keeps, for its bands and responses. `"full"` is
            that of all pairs of series. `"kronecker"` is each series' variance and each mode's
            correlations. `"auto"` is `"full"` for up to 256 series with five times each.
        max_iter: The most sweeps over the modes, after a short trial of four starts.
        tol: Stop once the fitted values move by less than this share of the data.
        allow_missing: Treat NaN as a gap. Gaps are drawn under the model, by stochastic EM with
            a fixed seed, which needs `x` in memory.

    Returns:
        A `TensorAR`.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> tfm.forecast(x, tfm.tensor_ar(x), 5).shape
        torch.Size([5, 4, 3])
    """
    check_keywords("tensor_ar", options, RuleOptions)
    if isinstance(lags, str) and lags != "bic":
        raise ValueError(f"lags must be an integer or 'bic', but is {lags!r}")
    order, stopping = 1 if lags == "bic" else check_int(lags, "lags", 1), Stopping(max_iter, tol)
    check_choice(noise, "noise", ("auto", "full", "kronecker"))
    by_likelihood = check_choice(method, "method", ("lse", "mle")) == "mle"
    shared, request = cast(Options, options), ("tensor_ar", lags, method, noise)
    is_gap = None
    if options.get("allow_missing"):
        x = in_memory(x, "tensor_ar with allow_missing")
        with opened(x, "tensor_ar", Options(progress=False), request) as raw:
            _check_size(raw, order, noise)  # Before the long fill.
        seasons, progress = options.get("seasons", "auto"), options.get("progress")
        given, x = x, impute(x, seasons=seasons, robust=False, progress=progress)
        is_gap, x = given.isnan() & ~given.isnan().all(0), x.masked_fill(x.isnan(), 0)
    with opened(x, "tensor_ar", shared, request) as raw:
        _check_size(raw, order, noise)
        data = prepare(raw, shared)
        series, is_full, bic = data.series, _keeps_all(raw, noise), list[float]()
        if lags == "bic":
            rows = with_drawn_gaps(series, is_gap, min(longest_order(series), tuning.GAP_LAGS))
            bic = criteria(rows, by_likelihood, is_full and _keeps_all(raw, "auto"))
            order = 1 + bic.index(min(bic))
        series = with_drawn_gaps(series, is_gap, order)
        found = estimate(series, order, by_likelihood, stopping)
        coefficients = [[matrix[0] for matrix in lag] for lag in by_lag(found.loadings)]
        deviations, correlations, full = noise_of(series, coefficients, is_full)
        radius = spectral_radius(coefficients)
    if radius >= 1:
        warn(
            FitWarning,
            f"the autoregression is not stationary: its spectral radius is {radius:.3f}, so its "
            "forecasts can grow without bound; difference x, or use fit_dynamics",
        )
    # A forecast also has the error of the coefficients (Akaike, 1969).
    widening = math.sqrt(1 + spent_share(order, raw.dims, raw.n_times - order))
    return TensorAR(
        **levels(data),
        coefficients=tuple(
            tuple(a.clone(memory_format=torch.contiguous_format) for a in lag)
            for lag in coefficients
        ),
        method=method,
        spectral_radius=radius,
        noise_scale=deviations[0] * data.series.tensor(np.ldexp(widening, data.exponent)),
        noise_correlations=tuple(matrix[0].clone() for matrix in correlations),
        series_correlations=None if full is None else full[0].clone(),
        n_times=raw.n_times,
        bic=tuple(bic),
        converged=found.converged,
        n_iter=found.n_iter,
    )


def most_paired(n_times: int, lags: int) -> int:
    """The series whose full noise covariance can be kept, and is not singular."""
    return min(MOST_PAIRED, n_times - lags - 2)


def _keeps_all(raw: Series, noise: str) -> bool:
    """With one mode, the correlations of its rows are already those of all series."""
    is_small = raw.cells <= min(tuning.SMALL_PANEL, raw.n_times // tuning.TIMES_PER_SERIES)
    return len(raw.dims) > 1 and (noise == "full" or (noise == "auto" and is_small))


def _check_size(raw: Series, lags: int, noise: str) -> None:
    if noise == "full" and len(raw.dims) > 1 and raw.cells > most_paired(raw.n_times, lags):
        cause = "x is too short" if raw.cells <= MOST_PAIRED else "x has too many series"
        raise ValueError(
            f"{cause} for noise='full', which takes at most {MOST_PAIRED:,} series, and fewer than "
            f"the times: x has {raw.cells:,} and {raw.n_times:,}; use noise='kronecker'"
        )
    mode = max(raw.modes, key=raw.dims.__getitem__)
    regressors = lags * raw.dims[mode]
    equations = max(raw.n_times - lags, 0) * raw.cells // raw.dims[mode]
    if regressors > MOST_REGRESSORS:
        raise ValueError(
            f"tensor_ar takes at most {MOST_REGRESSORS} regressors for a row, but {lags} lags of "
            f"mode {mode_name(mode)} make {regressors}; use fewer lags, or fit_dynamics"
        )
    if equations <= regressors + 1:
        raise ValueError(
            f"x is too short: each row of mode {mode_name(mode)} has {regressors} coefficients at "
            f"{lags} lags, and only {equations} values to fit; use fewer lags, or fit_dynamics"
        )
