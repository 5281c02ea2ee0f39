"""The ensemble's seasons under "auto": those that are detected, and a week if it validates."""

from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.candidates import SeasonalARSpec
from torchtfm._forecast.ensemble.training import EnsembleConfig, Training
from torchtfm._forecast.ensemble.validation import ValidationSplit, validation_errors
from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.seasonality.detection import find_seasons
from torchtfm._timeseries.seasonality.periods import Search


def choose_seasons(history: History, config: EnsembleConfig, search: Search) -> tuple[int, ...]:
    """Two weeks are too few for the test that detects a period, so a week is simply tried."""
    observed = ~history.values.isnan()
    box_cox = BoxCox.fit(history.values, 1, config.dims, ())
    found = find_seasons(box_cox.forward(history.values).nan_to_num_(0), observed, search)
    if len(found) != 1 or found[0] <= tuning.LONGEST_YEAR:
        return found
    weeks = [(*found, n * found[0]) for n in tuning.WEEKS if 2 * n * found[0] <= history.length]
    if found[0] in search.likely:
        weeks = [week for week in weeks if week[-1] in search.likely]
    if not weeks:
        return found
    split = ValidationSplit.of(history, config._replace(seasons=found))
    # Errors further ahead are too few to tell a week from chance.
    split = split._replace(steps=split.steps[:3], scored=split.scored[:, :3])

    def loss(seasons: tuple[int, ...]) -> float:
        tried = config._replace(seasons=seasons)
        training = Training(history, history.length - split.count, tried, {1: box_cox})
        errors = validation_errors(SeasonalARSpec(1, "levels"), training, split)
        return float(errors.square().sum((0, 2)).log().mean().exp())

    return min([found, *weeks], key=lambda s: loss(s) * (tuning.WEEK_GAIN if s is found else 1))
