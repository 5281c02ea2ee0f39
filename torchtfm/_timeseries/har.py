"""Autoregressions whose regressors are single lags and means over longer and longer pasts."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.filters import is_stable
from torchtfm._timeseries.pooling import pooled_slopes, products

_MOST_SHRINKS = 12

Select = Callable[[Tensor, slice], Tensor]


class Memory(NamedTuple):
    """The form of one autoregression. Lags and widths are counted in units of `step`.

    Every regressor after the first enters as its difference from the first. So the first slope
    is the persistence. If the memory `drifts` that slope is 1, and no level is ever returned to.
    """

    step: int
    lags: tuple[int, ...]
    widths: tuple[int, ...]  # Powers of two.
    drifts: bool

    @property
    def reach(self) -> int:
        return self.step * max((*self.lags, *self.widths))

    @property
    def warm_up(self) -> int:
        """The first time that has all its lags. A mean makes do with what past there is."""
        return self.step * max(self.lags, default=1)

    def regressors(self, rows: Tensor) -> list[Tensor]:
        """Each is (series, T - warm_up), for the times from `warm_up` on."""
        length = rows.shape[1]

        def lagged(source: Tensor, lag: int) -> Tensor:
            return source[:, self.warm_up - lag * self.step : length - lag * self.step]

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
        """The slopes. `bias` is the correlation that in-sample means took from each regressor."""
        target = rows[:, self.warm_up :]
        ones = rows.new_ones(len(rows), 1)
        if self.drifts and len(regressors) == 1:
            return ones
        if self.drifts:
            sums = products([*regressors[1:], target - regressors[0]], select)
            slopes = pooled_slopes(sums, counts, size=0.5, spread=0.1)
            return self._stabilized(torch.cat([ones, slopes], 1), rows.shape[1])
        sums = products([*regressors, target], select)
        lost = bias * sums[:, -1, -1]
        for row in (0, -1):
            for column in (0, -1):
                sums[:, row, column] += lost
        return self._stabilized(pooled_slopes(sums, counts, size=0.5, spread=0.1), rows.shape[1])

    def residuals(self, rows: Tensor, regressors: list[Tensor], slopes: Tensor) -> Tensor:
        rest = rows[:, self.warm_up :].clone()
        for regressor, slope in zip(regressors, slopes.split(1, 1), strict=True):
            rest.addcmul_(regressor, slope, value=-1)
        return rest

    def polynomial(self, slopes: Tensor) -> Tensor:
        """(series, reach + 1): the filter that turns a series into its residuals."""
        sparse = slopes.new_zeros(len(slopes), self.reach + 1)
        sparse[:, :: self.step] = self._in_steps(slopes)
        return sparse

    def _arranged(self, rows: Tensor, lagged: Callable[[Tensor, int], Tensor]) -> list[Tensor]:
        """The lags, then the means. With no lags, the steadiest mean comes first."""
        found, means, width = [lagged(rows, lag) for lag in self.lags], rows, 1
        for wanted in self.widths:
            while width < wanted:
                shift = min(width * self.step, rows.shape[1])
                doubled = means.clone()
                doubled[:, shift:].lerp_(means[:, :-shift], 0.5)
                means, width = doubled, 2 * width
            found.append(lagged(means, 1))
        return found if self.lags else found[::-1]

    def _in_steps(self, slopes: Tensor) -> Tensor:
        lags = torch.arange(self.reach // self.step + 1, device=slopes.device)
        kernels = [(lags == lag).float() for lag in self.lags]
        kernels += [((lags > 0) & (lags <= width)).float() / width for width in self.widths]
        weights = torch.stack(kernels if self.lags else kernels[::-1])
        weights[1:] -= weights[0]
        return (lags == 0).float() - slopes @ weights

    def _stabilized(self, slopes: Tensor, length: int) -> Tensor:
        """Slopes that would explode are drawn towards those of white noise, or of a walk."""
        free = slice(int(self.drifts), None)
        for attempt in range(_MOST_SHRINKS + 1):
            polynomial = self._in_steps(slopes)
            if self.drifts:
                # A running sum divides out the root at 1 that drifting puts there on purpose. What
                # is left is momentum, which must fade within the length of the history.
                lags = torch.arange(polynomial.shape[1] - 1, device=slopes.device).float()
                polynomial = running_sums_(polynomial)[:, :-1] * (lags / length).exp()
            is_safe = is_stable(polynomial)
            if is_safe.all():
                break
            factor = 1 - 2.0 ** (attempt - _MOST_SHRINKS // 2) if attempt < 5 else 0.5
            factor = factor if attempt < _MOST_SHRINKS else 0
            slopes[:, free] *= torch.ones_like(slopes[:, :1]).where(is_safe[:, None], factor)
        return slopes
