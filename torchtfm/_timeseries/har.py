"""Heterogeneous autoregressions: their regressors, their pooled fit and their lag polynomial."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.filters import is_stable
from torchtfm._timeseries import tuning
from torchtfm._timeseries.pooling import pooled_slopes, products
from torchtfm.ops._dispatch import kernel

# What is left of explosive slopes, in the order in which it is tried.
_SHRINKS = np.cumprod([1, *(1 - 2.0**-n for n in range(6, 1, -1)), *[0.5] * 7, 0])
_MOST_TRIED_AT_ONCE = 1 << 20  # Coefficients.


class HARSpec(NamedTuple):
    """A heterogeneous autoregression (Corsi, 2009) at the seasonal period s.

        y_t = sum_l a_l y_{t-ls} + sum_w b_w mean(y_{t-s}, ..., y_{t-ws}) + e_t

    Every regressor after the first enters as its difference from the first. So the first slope is
    the sum of the coefficients, which is 1 with a `unit_root`.
    """

    period: int
    lags: tuple[int, ...]
    windows: tuple[int, ...]  # Powers of two.
    unit_root: bool

    @property
    def max_lag(self) -> int:
        return self.period * max((*self.lags, *self.windows))

    @property
    def warm_up(self) -> int:
        """The first time that has all its lags. A mean makes do with what past there is."""
        return self.period * max(self.lags, default=1)

    def slopes(self, sums: Tensor, counts: Tensor, bias: float, length: int) -> Tensor:
        """From the `har_products` of so many times in all.

        `bias` is the autocorrelation that in-sample seasonal means took out.
        """
        if self.unit_root:
            free = pooled_slopes(sums[:, 1:, 1:], counts, *tuning.AR_PRIOR)
            return self._stabilized(torch.constant_pad_nd(free, [1, 0], 1), length)
        if bias:
            corners = slice(None, None, sums.shape[1] - 1)
            sums[:, corners, corners] += bias * sums[:, -1:, -1:]
        return self._stabilized(pooled_slopes(sums, counts, *tuning.AR_PRIOR), length)

    def polynomial(self, slopes: Tensor) -> Tensor:
        """(series, max_lag + 1): the lag polynomial that turns a series into its residuals."""
        sparse = slopes.new_zeros(len(slopes), self.max_lag + 1)
        sparse[:, :: self.period] = _combined(slopes, _weights(self))
        return sparse

    def _stabilized(self, slopes: Tensor, length: int) -> Tensor:
        """Slopes that would explode are drawn towards those of white noise, or of a random walk."""
        weights, shrinks = _weights(self), np.tile(_SHRINKS[:, None, None], slopes.shape[1])
        if self.unit_root:
            # A running sum divides out the unit root that is imposed. What is left is the
            # differences' autoregression, which must fade within the history.
            weights = weights.cumsum(1)[:, :-1] * np.exp(np.arange(weights.shape[1] - 1) / length)
            shrinks[..., 0] = 1
        if (
            not slopes.is_cpu
            and len(shrinks) * len(slopes) * weights.shape[1] < _MOST_TRIED_AT_ONCE
        ):
            return _first_stable(sent(shrinks, slopes) * slopes, weights)  # With no wait.
        rows = (~is_stable(_combined(slopes, weights))).nonzero()[:, 0]
        for part in rows.split(_MOST_TRIED_AT_ONCE // weights.shape[1] // len(shrinks) + 1):
            if len(part):
                slopes[part] = _first_stable(sent(shrinks, slopes) * slopes[part], weights)
        return slopes


@kernel
def har_products(
    rows: Tensor, spec: HARSpec, count: int, is_differenced: bool, usable: Tensor | None
) -> Tensor:
    """The `products` of the first `count` of `har_columns`, in the (series or 1, count) cells."""
    columns = _stacked(rows, spec, is_differenced)[..., :count]
    return products(columns if usable is None else columns * usable[:, None])


@kernel
def har_columns(rows: Tensor, spec: HARSpec, places: Tensor, is_differenced: bool) -> Tensor:
    """(series, J + 1, places): the regressors and the target, at those times from `warm_up` on.

    With a unit root, the target too is less the first regressor.
    """
    return _stacked(rows, spec, is_differenced).index_select(2, places)


@kernel
def har_residuals(rows: Tensor, spec: HARSpec, slopes: Tensor) -> Tensor:
    """(series, T - warm_up)."""
    regressors = _stacked(rows, spec, False)[:, :-1]
    return rows[:, spec.warm_up :] - (slopes[:, None] @ regressors)[:, 0]


def _stacked(rows: Tensor, spec: HARSpec, is_differenced: bool) -> Tensor:
    """The lags, then the means. With no lags, the steadiest mean comes first."""
    period, length = spec.period, rows.shape[1]

    def lagged(source: Tensor, lag: int) -> Tensor:
        return source[:, spec.warm_up - lag * period : length - lag * period]

    found, means, window = [lagged(rows, lag) for lag in spec.lags], rows, 1
    for wanted in spec.windows:
        while window < wanted:
            shift = min(window * period, length)
            doubled = means.clone()
            doubled[:, shift:].lerp_(means[:, :-shift], 0.5)
            means, window = doubled, 2 * window
        found.append(lagged(means, 1))
    columns = torch.stack([*(found if spec.lags else found[::-1]), lagged(rows, 0)], 1)
    columns[:, 1 : len(found) + spec.unit_root] -= found[0 if spec.lags else -1][:, None]
    return columns.diff() if is_differenced else columns


@functools.lru_cache(maxsize=64)
def _weights(spec: HARSpec) -> np.ndarray:
    """(1 + J, cycles): the polynomial of no slopes, and what each slope takes from it."""
    lags = np.arange(spec.max_lag // spec.period + 1)
    kernels = [lags == lag for lag in spec.lags]
    kernels += [((lags > 0) & (lags <= window)) / window for window in spec.windows]
    weights = np.array([lags == 0, *(kernels if spec.lags else kernels[::-1])], np.float64)
    weights[2:] -= weights[1]
    return weights


def _combined(slopes: Tensor, weights: np.ndarray) -> Tensor:
    rows = sent(weights, slopes)
    return torch.addmm(rows[0], slopes, rows[1:], alpha=-1)


def _first_stable(tries: Tensor, weights: np.ndarray) -> Tensor:
    """Of (tries, series, J) slopes, or else the last."""
    is_safe = is_stable(_combined(tries[:-1].flatten(0, 1), weights)).view(len(tries) - 1, -1, 1)
    chosen = (is_safe.cumsum(0) == 0).sum(0, True)
    return tries.gather(0, chosen.expand(1, *tries.shape[1:]))[0]
