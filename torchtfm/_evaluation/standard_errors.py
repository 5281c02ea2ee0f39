"""`standard_errors`, for every kind of model that has them."""

from __future__ import annotations

from torchtfm._base.checks import check_flag
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import FitWarning, warn
from torchtfm._factor.inference.standard_errors import StandardErrors, loading_errors
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors, coefficient_errors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike


@never_compiled
def standard_errors(
    x: SeriesLike, model: FactorModel | TensorAR, *, allow_missing: bool = False
) -> StandardErrors | CoefficientErrors:
    """Standard errors of a factor model's loadings, or of an autoregression's coefficients.

    Each row of a loading is a regression on the factors, and gets the sandwich `G^-1 S G^-1`, with
    the long-run variance S from slow cosines (Lazarus, Lewis, Stock and Watson, 2018). That allows
    for noise with autocorrelation, unequal variances and correlation between cells. Loadings are
    known only up to a rotation, so the error is the distance to the true space: for an orthonormal
    true basis Q, an interval is for an entry of `Q Q' A`. A rotated model gets its own errors.

    Coefficients get the sandwich `H^-1 (sum_t W_t' Sigma W_t) H^-1`, where W_t is the Jacobian of
    the fitted value (Chen, Xiao and Yang, 2021). It allows for any covariance between cells.

    Args:
        x: The data that `model` was fitted to.
        model: A `FactorModel` from `hooi` or the default method, or a stationary `TensorAR`.
        allow_missing: NaN is a gap, as it was in the fit.

    Returns:
        `StandardErrors`, or for a `TensorAR` `CoefficientErrors`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> low, high = tfm.standard_errors(x, model).interval(0.9)[0]
        >>> low.shape
        torch.Size([10, 2])
    """
    allow_missing = check_flag(allow_missing, "allow_missing")
    errors: StandardErrors | CoefficientErrors
    if isinstance(model, TensorAR):
        errors, cure = coefficient_errors(x, model, allow_missing), "raise max_iter"
    elif isinstance(model, FactorModel):
        errors, cure = loading_errors(x, model, allow_missing), "try hooi, or more steps"
    else:
        raise TypeError(
            f"model must be a FactorModel or a TensorAR, but is a {type(model).__name__}"
        )
    if not model.converged:
        warn(FitWarning, f"the fit has not converged, so its standard errors do not hold; {cure}")
    return errors
