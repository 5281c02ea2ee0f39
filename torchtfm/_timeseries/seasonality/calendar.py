"""The periods that the calendar suggests, whatever a test says of them."""

from torchtfm._calendar.clock import DAYS_PER_YEAR, Clock
from torchtfm._timeseries import tuning
from torchtfm._timeseries.seasonality.periods import Search


def calendar_periods(search: Search, clock: Clock | None, length: int) -> tuple[int, ...]:
    """The day, the week and the year, if some of each has come twice.

    A year of days is left to harmonics, as it is no whole number of them.
    """
    if clock is None:
        return ()
    step = clock.days_per_step
    return tuple(
        period
        for period in search.likely
        if period * step > 0.9
        and (step > 6 or period * step < 8)
        and least_length(period) + tuning.LEAST_TO_VALIDATE <= length
    )


def years_of_days(found: tuple[int, ...], clock: Clock | None) -> tuple[int, ...]:
    """52 weeks and 365 days, if the steps are days and either was found."""
    years = (364, 365) if clock and clock.days_per_step == 1 else ()
    return years if set(years) & set(found) else ()


def least_length(period: int) -> int:
    """Of a fit, so that the scatter between cycles can be measured."""
    return period + max(period // 10, 2)


def without_near_misses(
    found: tuple[int, ...], search: Search, clock: Clock | None, length: int
) -> tuple[int, ...]:
    """A smooth wave of a few cycles is found with a period that is somewhat off the calendar's."""
    if clock is None:
        return found
    year = DAYS_PER_YEAR / clock.days_per_step
    exact = [*calendar_periods(search, clock, length), year]

    def misses(period: int) -> bool:
        is_exact = period in search.likely or abs(period - year) < 1.5 / min(clock.days_per_step, 1)
        return not is_exact and any(abs(period / p - 1) < tuning.NEAR_MISS for p in exact)

    return tuple(period for period in found if not misses(period))
