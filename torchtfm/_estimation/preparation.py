"""From a user's series to one that is checked, centred and in a safe range."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent
from torchtfm._base.naming import series_name
from torchtfm._base.progress import Progress
from torchtfm._base.tracing import Untraced, is_traced
from torchtfm._base.warning import DataWarning, warn
from torchtfm._calendar.clock import LocalGrid, lent_clock
from torchtfm._calendar.phases import Phases
from torchtfm._estimation.diagnostics import positions, warn_of_unobserved
from torchtfm._estimation.options import Options
from torchtfm._estimation.outliers import warn_of_outliers, without_wild_times
from torchtfm._estimation.problem import Method
from torchtfm._series.normalize import Normalized, is_flat, location_and_scale, normalize
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike, Sharded, open_source
from torchtfm._series.survey import Survey, batch_position, survey
from torchtfm._timeseries.seasonality.blockwise import deseasonalized, fit_seasonal_means
from torchtfm._timeseries.seasonality.detection import detect_seasons
from torchtfm._timeseries.seasonality.periods import Search, check_seasons


@contextlib.contextmanager
def opened(x: SeriesLike, label: str, options: Options, request: object) -> Iterator[Series]:
    """The raw series, with precision, autograd and the progress bar set for the work on it.

    Inference mode spares every small op its bookkeeping. Copy results once the block has ended,
    or autograd will refuse them.
    """
    if isinstance(x, Sharded):  # Its processes check that they all make the same call.
        request = request, sorted(pair for pair in options.items() if pair[0] != "progress")
    needs_graph = options.get("differentiable", False) and torch.is_grad_enabled()
    with contextlib.nullcontext() if needs_graph else torch.inference_mode():
        source = open_source(x, options.get("batch_dims", 0), request)
        show = options.get("progress") if source.peers.index == 0 else False
        is_plain = not needs_graph and type(source.empty) is Tensor and not is_traced(source.empty)
        eagerly = Untraced() if is_plain else contextlib.nullcontext()
        with computing_on(source.empty.device), eagerly, Progress(show, label) as progress:
            series = Series(source, None, progress)
            if series.n_times < 2:
                raise ValueError(
                    f"x must have at least 2 time points, but T is {series.n_times}; "
                    "time is its first axis"
                )
            yield series


def seasons_of(raw: Series, seasons: object) -> tuple[float, ...]:
    """The periods that were named, or for "auto" those that the series has."""
    periods = check_seasons(seasons, raw.n_times)
    if isinstance(periods, Search):
        if not raw.is_whole or raw.source.batch_shape:
            raise ValueError("seasons='auto' needs one series, in memory; name the periods")
        survey(raw, allow_missing=True)
        x, grid = raw.whole().x[0].detach(), LocalGrid.of(lent_clock(raw.n_times))
        periods = detect_seasons(x[sent(grid.rows, x)] if grid else x, periods)
    if periods and raw.n_times < 2 * periods[-1]:
        raise ValueError(
            f"a fit on {raw.n_times} time points is too short for a season of {periods[-1]}: its "
            "means need two cycles"
        )
    return periods


def surveyed(
    raw: Series, options: Options, method: Method | None
) -> tuple[Series, Survey, dict[float, Tensor]]:
    """The series without its seasons and as the method cleans it, its survey, and the seasons."""
    allow_missing = options.get("allow_missing", False)
    seasons = seasons_of(raw, options["seasons"]) if "seasons" in options else ()
    found = survey(raw, allow_missing)
    if method is not None and method.wild == "skipped" and (tame := without_wild_times(raw, found)):
        raw, found = tame, survey(tame, allow_missing)
    if cycles := fit_seasonal_means(raw, found, seasons):
        raw = deseasonalized(raw, cycles, Phases(seasons))
        found = survey(raw, allow_missing)._replace(removed=found.spread.detach())
    if method is not None and method.clean is not None:
        raw = Series(raw.source.holding(method.clean(raw.whole().x)), None, raw.progress)
        found = survey(raw, allow_missing)._replace(removed=found.removed)
    return raw, found, dict(zip(seasons, cycles, strict=True))


def normalized(
    raw: Series, found: Survey, cycles: dict[float, Tensor], options: Options
) -> Normalized:
    center, standardize = options.get("center", True), options.get("standardize", False)
    data = normalize(raw, found, *location_and_scale(raw, found, center, standardize))
    return data._replace(is_centred=center, cycles=tuple(cycles.values()), periods=tuple(cycles))


def prepare(raw: Series, options: Options, method: Method | None = None) -> Normalized:
    raw, found, cycles = surveyed(raw, options, method)
    _check_variation(raw, found, options.get("standardize", False))
    if found.counts is not None:
        warn_of_unobserved(raw, found.counts)
    data = normalized(raw, found, cycles, options)
    warn_of_outliers(data, found, names_wild=method is None or method.wild == "named")
    return data


def _check_variation(raw: Series, found: Survey, standardize: bool) -> None:
    flat = [member for member, peak in enumerate(found.peaks) if not peak]
    batch_shape = raw.source.batch_shape
    if len(flat) == raw.batch_size:
        what = "constant over time" if found.counts is None else "constant or missing"
        raise ValueError(f"all of x is {what}, so it has no factors to estimate")
    if flat:
        members = [batch_position(member, batch_shape) for member in flat]
        warn(
            DataWarning,
            f"batch members {listing(members)} are constant, so their loadings are arbitrary",
        )
    elif standardize:
        constant = is_flat(found)
        constant = constant if found.counts is None else constant & (found.counts > 0)
        if cells := list(map(series_name, positions(raw, constant))):
            warn(
                DataWarning,
                f"{len(cells)} series are constant, so their scale cannot be identified and is "
                f"guessed from the rows that they lie in: {listing(cells)}",
            )
