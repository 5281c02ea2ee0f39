"""The forecasters that the ensemble tries, and how each is fitted."""

import dataclasses
from typing import NamedTuple

from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR, residuals
from torchtfm._forecast.ensemble.training import BasisKind, EnsembleConfig, Training
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._timeseries.har import HARSpec
from torchtfm._timeseries.multiplicative_ar import fit_multiplicative_ar


@dataclasses.dataclass(frozen=True)
class Refitted:
    """Makes a candidate of any forecaster."""

    forecaster: Forecaster
    power = 1
    basis = "series"

    def suits(self, config: EnsembleConfig, length: int, is_signed: bool) -> bool:
        return self.forecaster.takes_negatives or not is_signed

    def fit(self, training: Training) -> Forecaster:
        return self.forecaster.refit(training.history.first(training.length), progress=False)


class SeasonalARSpec(NamedTuple):
    power: float  # Of the Box-Cox transform.
    basis: BasisKind
    unit_root: bool = False
    has_trend: bool = False
    has_seasonal_means: bool = True
    has_one_lag: bool = False

    def suits(self, config: EnsembleConfig, length: int, is_signed: bool) -> bool:
        has_seasonal_lags = config.lags is None and bool(_lagged_periods(config.seasons, length))
        return (
            (self.power == 1 or not is_signed)
            and (self.has_seasonal_means or has_seasonal_lags)
            and (config.lags is None or not self.has_one_lag)
        )

    def fit(self, training: Training) -> SeasonalAR:
        history, length = training.history, training.length
        parts = self.has_trend, self.has_seasonal_means
        terms, basis = training.terms(self.power), training.basis(self.power, self.basis)
        rest = residuals(terms, history) - terms.adjustment(history, 0, history.length, *parts)
        bias = terms.seasonal_dof / length * self.has_seasonal_means
        specs = self._factors(training.config, length)
        polynomial, variance, innovations = fit_multiplicative_ar(
            basis.into(rest), length, specs, basis, training.usable, bias
        )
        held_out = innovations[:, length - history.length :] if length < history.length else None
        return SeasonalAR(terms, *parts, basis, polynomial, variance, held_out)

    def _factors(self, config: EnsembleConfig, length: int) -> list[HARSpec]:
        """Of the lag polynomial, in the order of their fitting."""
        if config.lags is not None or self.has_one_lag:
            return [HARSpec(1, config.lags or (1,), (), self.unit_root)]
        cycles = tuning.CYCLES_AVERAGED * config.seasons[0] if config.seasons else 0
        longest = min(length // 4, max(cycles, tuning.STEPS_AVERAGED))
        lags = tuple(range(1, min(max(length // tuning.TIMES_PER_LAG, 1), tuning.MOST_LAGS) + 1))
        short = HARSpec(1, lags, tuple(w for w in tuning.WINDOWS if w <= longest), self.unit_root)

        def seasonal(period: int, unit_root: bool) -> HARSpec:
            most = tuning.SEASONAL_WINDOW_SHARE * length / period
            windows = tuple(window for window in tuning.SEASONAL_WINDOWS if window <= most)
            return HARSpec(period, (), windows, unit_root)

        periods = _lagged_periods(config.seasons, length)
        if self.has_seasonal_means:
            return [short, *(seasonal(period, False) for period in periods[:1])]
        return [seasonal(periods[-1], True), short, *(seasonal(p, False) for p in periods[:-1])]


Candidate = SeasonalARSpec | Refitted
# Those of one power stand together, as they share their residuals.
CANDIDATES: list[Candidate] = [
    SeasonalARSpec(1, "levels"),
    SeasonalARSpec(1, "series", has_one_lag=True),
    SeasonalARSpec(1, "series", unit_root=True, has_one_lag=True),
    SeasonalARSpec(1, "levels", unit_root=True),
    SeasonalARSpec(1, "changes", unit_root=True, has_trend=True),
    SeasonalARSpec(1, "series", unit_root=True, has_trend=True),
    SeasonalARSpec(1, "changes", unit_root=True, has_seasonal_means=False),
    SeasonalARSpec(1, "levels", has_seasonal_means=False),
    SeasonalARSpec(0.5, "levels"),
    SeasonalARSpec(0.5, "levels", unit_root=True),
    SeasonalARSpec(0, "changes", unit_root=True, has_trend=True),
    SeasonalARSpec(0, "series", unit_root=True, has_trend=True),
    SeasonalARSpec(0, "series", unit_root=True),
    SeasonalARSpec(0, "changes", unit_root=True, has_seasonal_means=False),
    SeasonalARSpec(0, "series", has_seasonal_means=False),
]


def _lagged_periods(seasons: tuple[int, ...], length: int) -> list[int]:
    return [period for period in seasons if tuning.LEAST_LAGGED_CYCLES * period <= length][:2]
