"""Factor features that never look ahead."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, RankLike, check_flag, check_int, listing, per_mode
from torchtfm._base.naming import time_name
from torchtfm._base.progress import Progress
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import DataWarning, warn
from torchtfm._calendar.clock import LocalGrid, lending, lent_clock
from torchtfm._calendar.phases import Phases
from torchtfm._estimation.diagnostics import warn_of_sparse_times, warn_of_unobserved
from torchtfm._estimation.options import Options, check_keywords
from torchtfm._estimation.preparation import normalized, opened, seasons_of, surveyed
from torchtfm._estimation.problem import Problem
from torchtfm._factor.diagnostics import largest_sizes, warn_of_leaps
from torchtfm._factor.fit import method_named
from torchtfm._factor.pipeline import solve
from torchtfm._linalg.least_squares import least_squares
from torchtfm._linalg.modes import Loadings, multiply_modes
from torchtfm._linalg.subspaces import nearest_rotation
from torchtfm._series.draws import Draws
from torchtfm._series.normalize import Normalized
from torchtfm._series.series import Series
from torchtfm._series.source import Chunked, Sharded, open_source
from torchtfm._series.survey import survey
from torchtfm._timeseries.seasonality.blockwise import means_at
from torchtfm._timeseries.seasonality.periods import Seasons

_BATCH_BYTES = 8 << 20
_WINDOW_PER_BATCH_SPAN = 6  # So that a batch's last window still mostly overlaps its start's.


@never_compiled
def rolling_factors(
    x: ArrayLike | Chunked,
    rank: RankLike,
    *,
    window: int,
    step: int = 1,
    expanding: bool = False,
    method: str = "iterative_projection",
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> Tensor:
    """Row i holds the factors of `x[window + i]` under a model fitted only on earlier data.

    Each fit is warm-started, and aligned to the one before it, so a feature keeps its meaning and
    its sign.

    Args:
        x: (T, d_1, ..., d_K), time first, bare, labelled or `Chunked`.
        window: The time points in each fit, or in the first if `expanding`.
        step: Refit after this many time points.
        expanding: Fit on all earlier data, and not on the last `window` time points.
        method: The name of an estimator, as in `fit`.
        seasons: As in `fit`, with each window's own means. "auto" looks at the first window.

    Returns:
        (T - window, r_1, ..., r_K), with no gradient. For labelled data, an object of their kind.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.rolling_factors(x, 2, window=150, step=10, method="hooi").shape
        torch.Size([50, 2, 2])
    """
    estimator = method_named(method)
    options = Options(
        center=center, standardize=standardize, allow_missing=allow_missing, progress=progress
    )
    check_keywords("rolling_factors", options, Options)
    check_flag(expanding, "expanding")
    if isinstance(x, Sharded):
        raise TypeError("rolling_factors fits one window after another, so x cannot be Sharded")
    if isinstance(rank, str):
        raise TypeError(
            f"rank must be integers, as features keep one shape, but is {rank!r}; "
            "choose it on x[:window] with a rank rule"
        )
    with opened(x, "rolling_factors", Options(progress=False), "") as raw:
        ranks, step = per_mode(rank, "rank", raw.dims), check_int(step, "step", 1)
        window = check_int(window, "window", 2, max(raw.n_times - 1, 2))
        if window >= raw.n_times:
            raise ValueError(f"x must be longer than window={window}, but T is {raw.n_times}")
        estimator.check(_windows(raw, [window], window))
        options["seasons"] = seasons_of(_windows(raw, [window], window), seasons)
        counts = survey(raw, allow_missing).counts
        draws, ends = Draws(generator), range(window, raw.n_times, step)
        features, flat_ends, sizes = [], [], raw.like.new_zeros(raw.dims)
        last: Loadings | None = None
        aligned: Loadings | None = None

        # Windows in which the clock changes at other rows cannot share their phases.
        clock = lent_clock() if options["seasons"] else None
        are_apart = expanding or LocalGrid.of(clock) is not None

        with Progress(progress, "rolling_factors", "fits", len(ends)) as bar:
            for batch in _batches(raw, ends, window, are_apart):
                length = batch[0] if expanding else window
                with lending(lambda: clock, length - batch[0]):
                    past, found, cycles = surveyed(_windows(raw, batch, length), options, estimator)
                peaks = zip(batch, found.peaks, strict=True)
                flat_ends += [time_name((end,)) for end, peak in peaks if not peak]
                data = normalized(past, found, cycles, options)
                start = last and [loading.expand(len(batch), -1, -1) for loading in last]
                estimate, data = solve(estimator, data, Problem(data.series, ranks, draws, start))
                loadings = estimate.loadings
                last = [loading[-1:] for loading in loadings]
                aligned = [
                    _chain(loading, aligned[mode][-1] if aligned else loading[0])
                    for mode, loading in enumerate(loadings)
                ]
                with lending(lambda: clock, length - batch[0]):
                    ahead = _rows_ahead(raw, batch, step, data)
                if standardize:
                    sizes = sizes.maximum(largest_sizes(ahead, len(raw.dims)))
                factors = (least_squares if allow_missing else multiply_modes)(ahead, aligned)
                features.append(factors.flatten(0, 1)[: raw.n_times - batch[0]])
                bar.advance(len(batch))
        if len(flat_ends) == len(ends):
            raise ValueError("x is constant in every window, so it has no factors to estimate")
        if flat_ends:
            warn(
                DataWarning,
                f"x is constant in the windows that end before times {listing(flat_ends)}, "
                "so their loadings are arbitrary",
            )
        warn_of_leaps(sizes)
        if counts is not None:
            warn_of_unobserved(raw, counts)
            warn_of_sparse_times(raw, ranks)
    return torch.cat(features)


def _batches(raw: Series, ends: range, window: int, are_apart: bool) -> Iterator[range]:
    """Nearby windows of one length are fitted together. Only the first has no warm start."""
    fitting = _BATCH_BYTES // (window * raw.cells * raw.like.element_size())
    size = 1 if are_apart else max(1, min(fitting, window // (_WINDOW_PER_BATCH_SPAN * ends.step)))
    yield ends[:1]
    for first in range(1, len(ends), size):
        yield ends[first : first + size]


def _windows(raw: Series, ends: range | list[int], length: int) -> Series:
    if len(ends) == 1:
        return Series(raw.source.during(ends[0] - length, ends[0]), None, raw.progress)
    rows = raw.source.read(ends[0] - length, ends[-1])[0]
    windows = rows.unfold(0, length, ends[1] - ends[0]).movedim(-1, 1)
    return Series(open_source(windows, batch_dims=1), None, raw.progress)


def _chain(loadings: Tensor, reference: Tensor) -> Tensor:
    """Align each member to the one before it, and the first to `reference`."""
    previous = torch.cat([reference[None], loadings[:-1]])
    rotations = list(nearest_rotation(loadings.mT @ previous))
    for index in range(1, len(rotations)):
        rotations[index] = rotations[index] @ rotations[index - 1]
    return loadings @ torch.stack(rotations)


def _rows_ahead(raw: Series, ends: range, step: int, data: Normalized) -> Tensor:
    """The `step` time points that follow each window, normalised as that window was."""
    rows = raw.source.read(ends[0], min(ends[-1] + step, raw.n_times))[0]
    length = len(rows)
    short = -length % step if len(ends) > 1 else 0  # The last window has fewer ahead of it.
    if short:
        rows = torch.cat([rows, rows.new_zeros(short, *raw.dims)])
    centred: Tensor = rows.unflatten(0, (len(ends), -1)) - data.mean[:, None]
    if data.cycles:
        centred -= means_at(
            data.cycles, Phases(data.periods), data.series.n_times, centred.shape[1]
        )
    centred[-1, centred.shape[1] - short :] = 0
    return centred if data.scale is None else centred / data.scale[:, None]
