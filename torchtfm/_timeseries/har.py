"""Heterogeneous autoregressions: their regressors, their pooled fit and their lag polynomial."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.filters import is_stable
from torchtfm._timeseries import tuning
from torchtfm._timeseries.pooling import pooled_slopes, products

_MOST_SHRINKS = 12  # After these, a filter that is still explosive loses its slopes.

Select = Callable[[Tensor, slice], Tensor]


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

    def regressors(self, rows: Tensor) -> list[Tensor]:
        """Each is (series, T - warm_up), for the times from `warm_up` on."""
        length = rows.shape[1]

        def lagged(source: Tensor, lag: int) -> Tensor:
            return source[:, self.warm_up - lag * self.period : length - lag * self.period]

        found = self._arranged(rows, lagged)
        return [found[0], *(other - found[0] for other in found[1:])]

    def fit(
        self,
        rows: Tensor,
        regressors: list[Tensor],
        select: Select | None,
        counts: Tensor,
        bias: float,
    ) -> Tensor:
        """The slopes. `bias` is the autocorrelation that in-sample seasonal means took out."""
        target = rows[:, self.warm_up :]
        ones = rows.new_ones(len(rows), 1)
        if self.unit_root and len(regressors) == 1:
            return ones
        if self.unit_root:
            sums = products([*regressors[1:], target - regressors[0]], select)
            slopes = pooled_slopes(sums, counts, *tuning.AR_PRIOR)
            return self._stabilized(torch.cat([ones, slopes], 1), rows.shape[1])
        sums = products([*regressors, target], select)
        lost = bias * sums[:, -1, -1]
        for row in (0, -1):
            for column in (0, -1):
                sums[:, row, column] += lost
        return self._stabilized(pooled_slopes(sums, counts, *tuning.AR_PRIOR), rows.shape[1])

    def residuals(self, rows: Tensor, regressors: list[Tensor], slopes: Tensor) -> Tensor:
        rest = rows[:, self.warm_up :].clone()
        for regressor, slope in zip(regressors, slopes.split(1, 1), strict=True):
            rest.addcmul_(regressor, slope, value=-1)
        return rest

    def polynomial(self, slopes: Tensor) -> Tensor:
        """(series, max_lag + 1): the lag polynomial that turns a series into its residuals."""
        sparse = slopes.new_zeros(len(slopes), self.max_lag + 1)
        sparse[:, :: self.period] = self._seasonal_polynomial(slopes)
        return sparse

    def _arranged(self, rows: Tensor, lagged: Callable[[Tensor, int], Tensor]) -> list[Tensor]:
        """The lags, then the means. With no lags, the steadiest mean comes first."""
        found, means, window = [lagged(rows, lag) for lag in self.lags], rows, 1
        for wanted in self.windows:
            while window < wanted:
                shift = min(window * self.period, rows.shape[1])
                doubled = means.clone()
                doubled[:, shift:].lerp_(means[:, :-shift], 0.5)
                means, window = doubled, 2 * window
            found.append(lagged(means, 1))
        return found if self.lags else found[::-1]

    def _seasonal_polynomial(self, slopes: Tensor) -> Tensor:
        lags = torch.arange(self.max_lag // self.period + 1, device=slopes.device)
        kernels = [(lags == lag).float() for lag in self.lags]
        kernels += [((lags > 0) & (lags <= window)).float() / window for window in self.windows]
        weights = torch.stack(kernels if self.lags else kernels[::-1])
        weights[1:] -= weights[0]
        return (lags == 0).float() - slopes @ weights

    def _stabilized(self, slopes: Tensor, length: int) -> Tensor:
        """Slopes that would explode are drawn towards those of white noise, or of a random walk."""
        free = slice(int(self.unit_root), None)
        for attempt in range(_MOST_SHRINKS + 1):
            polynomial = self._seasonal_polynomial(slopes)
            if self.unit_root:
                # A running sum divides out the unit root that is imposed. What is left is
                # the differences' autoregression, which must fade within the history.
                lags = torch.arange(polynomial.shape[1] - 1, device=slopes.device).float()
                polynomial = running_sums_(polynomial)[:, :-1] * (lags / length).exp()
            is_safe = is_stable(polynomial)
            if is_safe.all():
                break
            factor = 1 - 2.0 ** (attempt - _MOST_SHRINKS // 2) if attempt < 5 else 0.5
            factor = factor if attempt < _MOST_SHRINKS else 0
            slopes[:, free] *= torch.ones_like(slopes[:, :1]).where(is_safe[:, None], factor)
        return slopes
