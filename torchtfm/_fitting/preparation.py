"""From a user's series to one that is checked, centred and in a safe range."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

from torchtfm._base.checks import (
    listing,
    warn,
)
from torchtfm._base.precision import full_precision
from torchtfm._base.progress import Progress
from torchtfm._fitting.gap_warnings import positions, warn_of_unobserved
from torchtfm._fitting.options import (
    Options,
)
from torchtfm._fitting.problem import Method
from torchtfm._series.normalize import Normalized, location_and_scale, normalize
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike, open_source
from torchtfm._series.survey import Survey, batch_position, survey


@contextlib.contextmanager
def opened(x: SeriesLike, label: str, options: Options, request: object) -> Iterator[Series]:
    """The raw series, with precision, autograd and the progress bar set for the work on it.

    Inference mode spares every small op its bookkeeping. Copy results once the block has ended,
    or autograd will refuse them.
    """
    shared = sorted((key, value) for key, value in options.items() if key != "progress")
    needs_graph = options.get("differentiable", False) and torch.is_grad_enabled()
    with contextlib.nullcontext() if needs_graph else torch.inference_mode():
        source = open_source(x, options.get("batch_dims", 0), (request, shared))
        show = options.get("progress") if source.peers.index == 0 else False
        with full_precision(source.empty.device), Progress(show, label) as progress:
            series = Series(source, None, progress)
            if series.n_times < 2:
                raise ValueError(
                    f"x must have at least 2 time points, but T is {series.n_times}; "
                    "time is its first axis"
                )
            yield series


def surveyed(raw: Series, options: Options, method: Method | None) -> tuple[Series, Survey]:
    """The series once the method has cleaned it, and its survey."""
    allow_missing = options.get("allow_missing", False)
    found = survey(raw, allow_missing)
    if method is None or method.clean is None:
        return raw, found
    cleaned = Series(raw.source.holding(method.clean(raw.whole().x)), None, raw.progress)
    return cleaned, survey(cleaned, allow_missing)


def normalized(raw: Series, found: Survey, options: Options) -> Normalized:
    center, standardize = options.get("center", True), options.get("standardize", False)
    data = normalize(raw, found, *location_and_scale(raw, found, center, standardize))
    return data._replace(is_centred=center)


def prepare(raw: Series, options: Options, method: Method | None = None) -> Normalized:
    raw, found = surveyed(raw, options, method)
    _check_variation(raw, found, options.get("standardize", False))
    if found.counts is not None:
        warn_of_unobserved(raw, found.counts)
    return normalized(raw, found, options)


def _check_variation(raw: Series, found: Survey, standardize: bool) -> None:
    flat = [member for member, peak in enumerate(found.peaks) if not peak]
    batch_shape = raw.source.batch_shape
    if len(flat) == raw.members:
        what = "constant over time" if found.counts is None else "constant or missing"
        raise ValueError(f"all of x is {what}, so it has no factors to estimate")
    if flat:
        members = [batch_position(member, batch_shape) for member in flat]
        warn(f"batch members {listing(members)} are constant, so their loadings are arbitrary")
    elif standardize:
        constant = found.spread == 0
        constant = constant if found.counts is None else constant & (found.counts > 0)
        if cells := positions(raw, constant):
            warn(
                f"{len(cells)} series are constant, so their scale cannot be identified and is "
                f"left at 1: {listing(cells)}"
            )
