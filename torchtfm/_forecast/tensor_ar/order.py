"""The order of a tensor autoregression, by Schwarz's criterion (Luetkepohl, 2005, section 4.3)."""

import math

from torchtfm._forecast import tuning
from torchtfm._forecast.tensor_ar.estimation import by_lag, estimate
from torchtfm._forecast.tensor_ar.noise import log_determinant, noise_of
from torchtfm._forecast.tensor_ar.recursion import spent_share
from torchtfm._series.series import Series

MOST_REGRESSORS = 8192


def criteria(series: Series, by_likelihood: bool, is_full: bool) -> list[float]:
    """`log det Sigma + k log(n) / n` for 1, 2, ... lags, less the least of them.

    All are judged on the same n times, and k counts the free coefficients.
    """
    longest = longest_order(series)
    count, values = series.n_times - longest, list[float]()
    each = sum(size**2 for size in series.dims) - len(series.dims) + 1
    varying = 0
    for lags in range(1, longest + 1):
        found = estimate(series, lags, by_likelihood, tuning.ORDER_SEARCH)
        noise = noise_of(series, by_lag(found.loadings), is_full, longest)
        varying = varying or int(series.decide((noise.deviations > 0).sum()))
        # The criterion wants the plain mean of the squares.
        undone = varying * math.log(1 - spent_share(lags, series.dims, count))
        fit = float(series.decide(log_determinant(noise))[0]) + undone
        values.append(fit + lags * each * math.log(count) / count)
        if lags - 1 - values.index(min(values)) >= tuning.ORDER_PATIENCE:
            break
    return [value - min(values) for value in values]


def longest_order(series: Series) -> int:
    size = max(series.dims)
    by_length = series.n_times // tuning.TIMES_PER_ORDER
    by_values = series.n_times * series.cells // size**2 // tuning.VALUES_PER_REGRESSOR
    return max(min(tuning.LONGEST_ORDER, by_length, by_values, MOST_REGRESSORS // size), 1)
