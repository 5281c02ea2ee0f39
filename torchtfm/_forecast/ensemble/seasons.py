"""The ensemble's seasons under "auto": those detected, and the calendar's that validate."""

from torch import Tensor

from torchtfm._calendar.clock import Clock
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.candidates import SeasonalARSpec
from torchtfm._forecast.ensemble.training import EnsembleConfig, Training
from torchtfm._forecast.ensemble.validation import ValidationSplit, validation_errors
from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.seasonality.calendar import (
    calendar_periods,
    without_near_misses,
    years_of_days,
)
from torchtfm._timeseries.seasonality.detection import find_seasons
from torchtfm._timeseries.seasonality.periods import Search


class Detector:
    """Detects the seasons of (series, T) values. The same values are not searched twice."""

    def __init__(
        self, dims: tuple[int, ...], search: Search, settled: tuple[int, ...] | None
    ) -> None:
        self._dims, self.search, self._settled = dims, search, settled
        self._last: tuple[Tensor, BoxCox, tuple[int, ...]] | None = None

    def __call__(self, values: Tensor) -> tuple[BoxCox, tuple[int, ...]]:
        if self._last is None or self._last[0] is not values:
            box_cox = BoxCox.fit(values, 1, self._dims, ())
            rows = box_cox.forward(values)
            found = find_seasons(rows.nan_to_num(0), ~rows.isnan(), self.search)
            self._last = values, box_cox, found
        return self._last[1:]

    def roughly(self, clock: Clock | None, values: Tensor) -> tuple[int, ...]:
        """The calendar's, where it has any."""
        likely = calendar_periods(self.search, clock, values.shape[1])
        return likely or (self(values)[1] if self._settled is None else self._settled)


def choose_seasons(history: History, config: EnsembleConfig, detect: Detector) -> tuple[int, ...]:
    """A few cycles are too few for the test that detects a period, so some are simply tried."""
    clock, search, (box_cox, found) = history.known.clock, detect.search, detect(history.values)
    found = without_near_misses(found, search, clock, history.length)

    def loss(seasons: tuple[int, ...], split: ValidationSplit) -> float:
        tried = config._replace(seasons=seasons)
        training = Training(history, history.length - split.count, tried, {1: box_cox})
        errors = validation_errors(SeasonalARSpec(1, "levels"), training, split)
        return float(errors.square().sum((0, 2)).log().mean().exp())

    def best(*choices: tuple[int, ...]) -> tuple[int, ...]:
        split = ValidationSplit.of(history, config._replace(seasons=max(choices, key=_longest)))
        # Errors further ahead are too few to tell a season from chance.
        split = split._replace(steps=split.steps[:3], scored=split.scored[:, :3])
        return min(
            choices, key=lambda s: loss(s, split) * (tuning.SEASON_GAIN if s is found else 1)
        )

    if years := years_of_days(found, clock):
        # What the calendar's effects leave of a year may go by date, by weekday, or be too little.
        found = tuple(period for period in found if period not in years)
        found = best(found, *((*found, year) for year in years))
    for period in calendar_periods(search, clock, history.length):
        if all(known % period for known in found) and len(found) < tuning.MOST_SEASONS:
            found = best(found, tuple(sorted({*found, period})))
    if len(found) == 1 and found[0] > tuning.LONGEST_YEAR and found[0] not in search.likely:
        weeks = [(*found, n * found[0]) for n in tuning.WEEKS if 2 * n * found[0] <= history.length]
        found = best(found, *weeks) if weeks else found
    return found


def _longest(seasons: tuple[int, ...]) -> int:
    return max(seasons, default=0)
