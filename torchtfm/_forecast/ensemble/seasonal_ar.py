"""One forecaster: an autoregression on each coordinate of the departures from an outline."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.ensemble.deterministic import Outline
from torchtfm._forecast.history import History
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.filters import continued, convolved, impulse_response
from torchtfm._timeseries.basis.kronecker import Rotation
from torchtfm._timeseries.har import Memory, Select


class Member(NamedTuple):
    power: float  # Names its outline.
    has_trend: bool
    has_cycles: bool  # If not, a drifting memory of the same phase carries the seasons.
    rotation: Rotation
    polynomial: Tensor  # (coordinates, reach + 1)
    variance: Tensor  # (coordinates, 1), of one step's error.

    @property
    def reach(self) -> int:
        return self.polynomial.shape[1] - 1

    def forecast(
        self, outline: Outline, history: History, departures: Tensor, horizon: int
    ) -> Tensor:
        """(series, horizon) mean values. `departures` are the history's, from the outline."""
        first = max(history.length - self.reach, 0)
        count = history.length - first
        extra = beside(outline, history, first, count + horizon, self.has_trend, self.has_cycles)
        past = self.past(outline, departures[:, first:] - extra[:, :count])
        z = self.rotation.out_of(continued(past, self.polynomial, horizon))
        z = z + extra[:, count:] + outline.at(history, history.length, horizon)
        if self.power == 1:
            return outline.warp.mean(z)
        return outline.warp.mean(z, self.error_variances(self.response(horizon)))

    def past(self, outline: Outline, rows: Tensor) -> Tensor:
        """The coordinates of the last `reach` times, which is all that the filter reads."""
        period = max((cycle.shape[1] for cycle in outline.cycles), default=1)
        return _padded(self.rotation.into(rows[:, -self.reach :]), self.reach, period)

    def response(self, count: int) -> Tensor:
        return impulse_response(self.polynomial, count)

    def error_variances(self, response: Tensor) -> Tensor:
        """Of each series' z, at each step."""
        return self.rotation.variances(self.variance * running_sums_(response.square()))


def beside(
    outline: Outline, history: History, first: int, count: int, has_trend: bool, has_cycles: bool
) -> Tensor:
    """What a member adds to `Outline.at`, or leaves out of it."""
    extra = outline.level.new_zeros(1, 1).expand(len(outline.level), count)
    if has_trend:
        extra = outline.trend(history, first, count)
    if not has_cycles:
        extra = extra + outline._replace(cycles=()).at(history, first, count)
        extra = extra - outline.at(history, first, count)
    return extra


def fit_filter(
    coordinates: Tensor,
    length: int,
    memories: list[Memory],
    rotation: Rotation,
    usable: Tensor | None,
    bias: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """The product of the memories' filters, its error variance, and its residuals.

    Only the first `length` times are fitted, and of those only the `usable` cells. The residuals
    end where the coordinates do.
    """
    unfitted = coordinates.shape[1] - length

    def selection(count: int) -> tuple[Select | None, Tensor]:
        """For the last `count` of the fitted times."""
        if usable is None:
            return None, coordinates.new_full((len(coordinates),), count)
        mask = usable[:, length - count : length]

        def select(block: Tensor, span: slice) -> Tensor:
            return rotation.into(rotation.out_of(block) * mask[:, None, span])

        return select, rotation.variances(mask.sum(1, True).float())[:, 0]

    def stage(memory: Memory, rows: Tensor) -> tuple[Tensor, Tensor]:
        regressors = memory.regressors(rows)
        count = regressors[0].shape[1] - unfitted
        fitted = [rows[:, : memory.warm_up + count], *(r[:, :count] for r in regressors)]
        if memory.drifts and memory.step > 1:
            # On levels that drift, the latest cycle would always look the best.
            fitted = [part.diff() for part in fitted]
            count -= 1
        slopes = memory.fit(fitted[0], fitted[1:], *selection(count), bias * (memory.step > 1))
        return memory.polynomial(slopes), memory.residuals(rows, regressors, slopes)

    # Each memory is fitted to what the ones before it leave.
    polynomial, residuals = stage(memories[0], coordinates)
    for memory in memories[1:]:
        factor, residuals = stage(memory, residuals)
        polynomial = convolved(polynomial, factor, polynomial.shape[1] + memory.reach)

    fitted = residuals[:, : residuals.shape[1] - unfitted]
    select, counts = selection(fitted.shape[1])
    fitted = fitted if select is None else select(fitted[:, None], slice(None))[:, 0]
    variance = fitted.square().sum(1, True) / counts[:, None].clamp_min(1)
    return polynomial.contiguous(), variance, residuals


def _padded(rows: Tensor, length: int, period: int) -> Tensor:
    """A short history is taken to have begun with more cycles like its first."""
    short = length - rows.shape[1]
    if short <= 0:
        return rows
    period = min(period, rows.shape[1])
    return torch.cat([rows[:, :period].repeat(1, -(-short // period))[:, -short:], rows], 1)
