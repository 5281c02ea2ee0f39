"""The one-line methods that a forecast must beat (Hyndman and Athanasopoulos, 2021, 5.2)."""

from __future__ import annotations

import abc
import dataclasses

import torch
from torch import Tensor

from torchtfm._forecast.ar_prediction import ARPrediction
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._forecast.history import History
from torchtfm._timeseries.basis.kronecker import KroneckerBasis
from torchtfm._timeseries.seasonality.means import folded, phase_means, repeated


@dataclasses.dataclass(frozen=True, eq=False)
class Baseline(Forecaster):
    """Gaps are passed over. Each forecasts from many origins at once."""

    name: str
    period: int = 1

    def refit(self, history: History, progress: bool | None = None) -> Baseline:
        return self

    @abc.abstractmethod
    def forecast_at(self, history: History, times: Tensor, steps: Tensor) -> Tensor:
        """(series, times): each of the history's `times`, forecast from its `steps` before."""

    @abc.abstractmethod
    def response(self, lags: Tensor) -> Tensor:
        """What remains of a one-step error after each of these lags."""

    def forecast(self, history: History, horizon: int) -> Tensor:
        steps = torch.arange(1, horizon + 1, device=history.values.device)
        return self.forecast_at(history, history.length - 1 + steps, steps)

    def predict(self, history: History, horizon: int) -> ARPrediction:
        times = torch.arange(self.period, history.length, device=history.values.device)
        errors = history.values[:, times] - self.forecast_at(history, times, torch.ones_like(times))
        deviations = errors.square().nanmean(1, True).sqrt()
        response = deviations * self.response(torch.arange(horizon, device=times.device))
        means = self.forecast(history, horizon)
        return ARPrediction.of(means, response, KroneckerBasis(history.dims))


@dataclasses.dataclass(frozen=True, eq=False)
class Naive(Baseline):
    """`y_t = y_{t-period} + e_t`: the last value of the same phase."""

    def forecast_at(self, history: History, times: Tensor, steps: Tensor) -> Tensor:
        values, cycles_back = history.values, (steps + self.period - 1) // self.period
        last_value = values.gather(1, _latest(history, 1)[:, times - steps].clamp_min(0))
        same_phase = _latest(history, self.period)[:, times - self.period * cycles_back]
        return values.gather(1, same_phase.clamp_min(0)).where(same_phase >= 0, last_value)

    def response(self, lags: Tensor) -> Tensor:
        return lags % self.period == 0


@dataclasses.dataclass(frozen=True, eq=False)
class SeasonalMean(Baseline):
    """`y_t = means[t mod period] + u_t`, where u is white noise or an AR(1)."""

    has_ar: bool = False
    means: Tensor = dataclasses.field(default_factory=lambda: torch.zeros(1, 1))
    slope: Tensor | float = 0.0

    def refit(self, history: History, progress: bool | None = None) -> SeasonalMean:
        values = history.values
        means = phase_means(values, ~values.isnan(), self.period)[:, : self.period]
        slope = _ar_slope(values - repeated(means, history.length)) if self.has_ar else 0.0
        return dataclasses.replace(self, means=means, slope=slope)

    def forecast_at(self, history: History, times: Tensor, steps: Tensor) -> Tensor:
        means = self.means[:, (history.start + times) % self.period]
        if not self.has_ar:
            return means
        latest = _latest(history, 1)[:, times - steps].clamp_min(0)
        rest = history.values - repeated(self.means, history.length, history.start)
        return means + self.response(times - latest) * rest.gather(1, latest)

    def response(self, lags: Tensor) -> Tensor:
        return self.slope**lags


def baselines(seasons: tuple[int, ...]) -> list[Baseline]:
    """Unfitted. A name comes once for each period."""
    found: list[Baseline] = [Naive("last value"), *(Naive("last season", p) for p in seasons)]
    name = "seasonal mean" if seasons else "mean"
    for period in seasons or (1,):
        found += [SeasonalMean(name, period), SeasonalMean(f"{name} + AR(1)", period, has_ar=True)]
    return found


BASELINE_NAMES = {baseline.name for seasons in ((), (2,)) for baseline in baselines(seasons)}


def _latest(history: History, period: int) -> Tensor:
    """The last time, up to each one and of its phase, that has a value; or else -1."""

    def work() -> Tensor:
        observed = ~history.values.isnan()
        counted = torch.arange(1, history.length + 1, device=observed.device) * observed
        return folded(counted, period).cummax(1)[0].flatten(1)[:, : history.length] - 1

    return history.once(("latest", period), work)


def _ar_slope(rest: Tensor) -> Tensor:
    earlier, later = rest[:, :-1], rest[:, 1:]
    squares = earlier.square().masked_fill(later.isnan(), 0).nansum(1, True)
    return ((earlier * later).nansum(1, True) / squares).nan_to_num(0).clamp(-1, 1)
