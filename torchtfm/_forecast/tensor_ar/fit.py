"""`tensor_ar`: from a user's arguments to a fitted tensor autoregression."""

from __future__ import annotations

from typing import Unpack, cast

import numpy as np
import torch

from torchtfm._base.checks import check_choice, check_int
from torchtfm._base.naming import mode_name
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import FitWarning, warn
from torchtfm._estimation.in_memory import in_memory
from torchtfm._estimation.options import Options, RuleOptions, check_keywords
from torchtfm._estimation.packaging import levels
from torchtfm._estimation.preparation import opened, prepare
from torchtfm._estimation.problem import Stopping
from torchtfm._forecast.tensor_ar.estimation import estimate, noise_of
from torchtfm._forecast.tensor_ar.gaps import with_drawn_gaps
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.recursion import spectral_radius
from torchtfm._impute.impute import impute
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_MOST_REGRESSORS = 8192


@never_compiled
def tensor_ar(
    x: SeriesLike,
    lags: int = 1,
    *,
    method: str = "lse",
    max_iter: int = 200,
    tol: float = 1e-10,
    **options: Unpack[RuleOptions],
) -> TensorAR:
    """Fit `X_t - mean = sum_p (X_{t-p} - mean) x_1 A_p1 ... x_K A_pK + E_t` (Li and Xiao, 2021).

    `forecast`, `predict` and `backtest` take the result. A warning tells if it is not stationary.

    Args:
        lags: p runs from 1 to this.
        method: `"lse"` is least squares. `"mle"` is maximum likelihood, for Gaussian noise whose
            covariance is a Kronecker product.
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
    lags, stopping = check_int(lags, "lags", 1), Stopping(max_iter, tol)
    by_likelihood = check_choice(method, "method", ("lse", "mle")) == "mle"
    shared, request = cast(Options, options), ("tensor_ar", lags, method)
    is_gap = None
    if options.get("allow_missing"):
        x = in_memory(x, "tensor_ar with allow_missing")
        with opened(x, "tensor_ar", Options(progress=False), request) as raw:
            _check_size(raw, lags)  # Before the long fill.
        seasons, progress = options.get("seasons", "auto"), options.get("progress")
        given, x = x, impute(x, seasons=seasons, robust=False, progress=progress)
        is_gap, x = given.isnan() & ~given.isnan().all(0), x.masked_fill(x.isnan(), 0)
    with opened(x, "tensor_ar", shared, request) as raw:
        _check_size(raw, lags)
        data = prepare(raw, shared)
        series = data.series
        if is_gap is not None and is_gap.any():
            series = with_drawn_gaps(series, is_gap, lags)
        found = estimate(series, lags, by_likelihood, stopping)
        coefficients = list(zip(*found.loadings, strict=True))
        deviations, correlations = noise_of(series, coefficients)
        radius = spectral_radius(coefficients)
    if radius >= 1:
        warn(
            FitWarning,
            f"the autoregression is not stationary: its spectral radius is {radius:.3f}, so its "
            "forecasts can grow without bound; difference x, or use fit_dynamics",
        )
    return TensorAR(
        **levels(data),
        coefficients=tuple(
            tuple(a.clone(memory_format=torch.contiguous_format) for a in lag)
            for lag in coefficients
        ),
        method=method,
        spectral_radius=radius,
        noise_scale=deviations[0] * data.series.tensor(np.ldexp(1.0, data.exponent)),
        noise_correlations=tuple(matrix.clone() for matrix in correlations),
        converged=found.converged,
        n_iter=found.n_iter,
    )


def _check_size(raw: Series, lags: int) -> None:
    mode = max(raw.modes, key=raw.dims.__getitem__)
    regressors = lags * raw.dims[mode]
    equations = max(raw.n_times - lags, 0) * raw.cells // raw.dims[mode]
    if regressors > _MOST_REGRESSORS:
        raise ValueError(
            f"tensor_ar takes at most {_MOST_REGRESSORS} regressors for a row, but {lags} lags of "
            f"mode {mode_name(mode)} make {regressors}; use fewer lags, or fit_dynamics"
        )
    if equations <= regressors + 1:
        raise ValueError(
            f"x is too short: each row of mode {mode_name(mode)} has {regressors} coefficients at "
            f"{lags} lags, and only {equations} values to fit; use fewer lags, or fit_dynamics"
        )
