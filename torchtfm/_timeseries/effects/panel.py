"""From a panel, with what is known in advance, to its fitted effects."""

from torch import Tensor

from torchtfm._calendar.holidays import Holidays
from torchtfm._timeseries.effects import candidates
from torchtfm._timeseries.effects.design import Design
from torchtfm._timeseries.effects.fit import EffectsFit, fit_effects
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.effects.scaling import Scaling
from torchtfm._timeseries.seasonality.calendar import calendar_periods
from torchtfm._timeseries.seasonality.detection import detect_seasons
from torchtfm._timeseries.seasonality.periods import Search, fractional, whole


def panel_effects(
    values: Tensor,
    dims: tuple[int, ...],
    known: Known,
    periods: tuple[float, ...] | Search,
    holidays: Holidays | None = None,
    uses_calendar: bool = True,
) -> tuple[EffectsFit, Design] | None:
    """For (series, T) values. It is None if nothing is known that could have an effect."""
    length, clock = values.shape[1], known.clock
    scalings = tuple(Scaling.fit(one.values[..., :length]) for one in known.covariates)
    design = Design(known, scalings, holidays, dims, 0, length, values.device)
    terms = [*candidates.cycle_terms(fractional(periods), clock), *candidates.holiday_terms(design)]
    terms += candidates.calendar_terms(design) if uses_calendar else []
    if not (terms or scalings):
        return None
    seasons = whole(periods)
    if isinstance(periods, Search):
        seasons = calendar_periods(periods, clock, length)
        if clock is None:
            seasons = detect_seasons(values.T.unflatten(1, dims), periods)
        elif candidates.has_year(clock.days_per_step, length):
            seasons = tuple(p for p in seasons if p * clock.days_per_step < 8)
    return fit_effects(values, design, seasons, list(dict.fromkeys(terms))), design
