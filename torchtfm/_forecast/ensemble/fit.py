"""`fit_dynamics`: from a user's arguments to a fitted ensemble."""

from __future__ import annotations

from typing import NamedTuple

from torchtfm._base.checks import check_flag
from torchtfm._base.tracing import never_compiled
from torchtfm._calendar.holidays import HolidaysLike, check_holidays
from torchtfm._estimation.in_memory import checked, working
from torchtfm._forecast.covariates import Covariates, known_from
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.stages import Job
from torchtfm._forecast.ensemble.tiled_fit import fit_by_tiles
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.inputs import LEAST_LENGTH, Lags, Nonlinear, check_lags, check_nonlinear
from torchtfm._model import Labelling
from torchtfm._series.holding import Holding
from torchtfm._series.source import SeriesLike
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.seasonality.calendar import least_length
from torchtfm._timeseries.seasonality.periods import Search, Seasons, fractional, whole

_MOST_LAGS = 256
_LEAST_CYCLES = 2


class Settings(NamedTuple):
    """The arguments of `fit_dynamics`, as yet unchecked."""

    seasons: Seasons
    lags: Lags
    holidays: object
    nonlinear: Nonlinear
    is_robust: bool
    uses_calendar: bool | None = None  # By default, unless there are to be no seasons.


@never_compiled
def fit_dynamics(
    x: SeriesLike,
    seasons: Seasons = "auto",
    lags: Lags = "auto",
    covariates: Covariates = None,
    *,
    holidays: HolidaysLike = None,
    nonlinear: Nonlinear = "auto",
    robust: bool = True,
    progress: bool | None = None,
) -> Dynamics:
    """Fit the ensemble forecaster to `x`, where NaN is a gap.

    The effects of covariates and of the calendar are taken out first, as far as validation bears
    them out. For what they leave, Y, each member has the form

        BoxCox(Y_t) = level + trend_t + seasonal_t + C_t x_1 U_1 ... x_K U_K

    with orthonormal bases U_k. Each entry of C follows a heterogeneous autoregression (Corsi,
    2009), and all are pooled by empirical Bayes. Members are weighted by their errors on the last
    quarter of `x` (after Bates and Granger, 1969). Those errors also calibrate the intervals, and
    train a small network that corrects the forecast.

    A large panel is fitted in tiles of series, with the seasons, the members and the network
    chosen on a sample. So a `Chunked` one is fitted within its `memory`, and the processes of a
    `Sharded` one share the work.

    Args:
        seasons: "auto" to find them, a period in time steps, several periods, or () for none and
            no effects of the calendar. A period may be fractional, as 365.25.
        lags: "auto" to choose them, a count p for lags 1 to p, or the lags themselves.
        covariates: Values that are known in advance, as in `{"price": price}`. Each is (T,), or has
            the axes of `x`, of length 1 where series share it; or it is labelled, with any of the
            modes of `x`. It holds numbers, booleans or categories, and may have gaps. A (T,) or
            (T, count) table in place of the dict is shared by all series. Later times are ignored.
        holidays: For data with dates: a country or region, as "US" or "DE-BY", which needs the
            `holidays` package; or a list of dates, with those to come.
        nonlinear: Whether to try the network. "auto" does on long histories. Either way it counts
            only as far as validation bears it out.
        robust: Whether wild values, slumps that are over, and the zeros outside a series' life
            count as gaps, here and in each later forecast. A warning names the first two.

    Returns:
        A `Dynamics`, for `forecast`, `predict` and `backtest`.

    Example:
        >>> hours = torch.arange(240).view(-1, 1, 1)
        >>> x = torch.randn(240, 4, 3) + 3 * torch.sin(hours * torch.pi / 12)
        >>> dynamics = tfm.fit_dynamics(x[:200], seasons=24)
        >>> tfm.forecast(x, dynamics, 24).shape  # New data need no refit.
        torch.Size([24, 4, 3])
    """
    settings = Settings(seasons, lags, holidays, nonlinear, robust)
    panel = Holding.of(x, ("fit_dynamics", settings))
    with panel.peers.together():
        known = known_from(covariates, panel.like, panel.shape[0], "be as long")
    return fit_ensemble(panel, known, settings, progress)


def fit_ensemble(
    panel: Holding, known: Known, settings: Settings, progress: bool | None
) -> Dynamics:
    census, periods = checked(panel, settings.seasons)
    holidays = check_holidays(settings.holidays)
    if holidays and known.clock is None:
        raise ValueError("holidays needs the dates of x; pass labelled data whose times are dates")
    length, named, is_refit = (
        census.end - census.first,
        whole(periods),
        settings.uses_calendar is not None,
    )
    _check_length(min(length, census.n_times * 2) if named else census.n_times, named, is_refit)
    if not census.has_neighbours:
        raise ValueError(
            "no series has values at two time points in a row, so one step cannot be learnt; drop "
            "the empty rows, as the data have a lower frequency"
        )
    config = EnsembleConfig(
        panel.dims,
        named,
        _chosen_lags(settings.lags, length),
        fractional(periods),
        bool(settings.uses_calendar if is_refit else periods),
        check_nonlinear(settings.nonlinear),
        check_flag(settings.is_robust, "robust"),
    )
    with working(panel.like, "fit_dynamics", progress, "fits") as bar:
        search = periods if isinstance(periods, Search) else None
        model = fit_by_tiles(panel, census, known, Job(config, search, holidays, bar))
    names = tuple(one.name for one in known.covariates)
    categories = tuple(one.categories for one in known.covariates)
    return model._labelled(
        Labelling(
            covariates=names if names and None not in names else None,
            categories=categories if any(categories) else None,
        )
    )


def _chosen_lags(lags: object, length: int) -> tuple[int, ...] | None:
    if isinstance(lags, str):
        if lags != "auto":
            raise ValueError(f"lags must be 'auto', a count or several lags, but is {lags!r}")
        return None
    chosen = check_lags(
        lags, length // 2, f"half of the {length} time points, as the history is too short for more"
    )
    if len(chosen) > _MOST_LAGS:
        raise ValueError(f"lags must name at most {_MOST_LAGS} lags, but names {len(chosen)}")
    return chosen


def _check_length(length: int, seasons: tuple[int, ...], is_refit: bool) -> None:
    if length < LEAST_LENGTH:
        raise ValueError(
            f"the history is too short: it has {length} time points with data, and a fit needs at "
            f"least {LEAST_LENGTH}; time is the first axis of x"
        )
    # A model's own season may have come from the calendar, with under two cycles.
    if seasons and is_refit and length > least_length(seasons[-1]) + 1:
        return
    if seasons and length < _LEAST_CYCLES * seasons[-1]:
        raise ValueError(
            f"the history is too short for a season of {seasons[-1]}: it has {length} time points, "
            f"and needs two cycles, which are {_LEAST_CYCLES * seasons[-1]}; drop that season"
        )
