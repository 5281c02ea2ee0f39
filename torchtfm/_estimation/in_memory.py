"""The way in for work that needs whole series in memory, and takes NaN as a gap."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_finite, check_series_shape, listing
from torchtfm._base.context import computing_on
from torchtfm._base.offsets import check_offset
from torchtfm._base.progress import Progress
from torchtfm._base.warning import DataWarning, warn
from torchtfm._estimation.diagnostics import series_names
from torchtfm._estimation.options import Options, check_keywords
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._timeseries.nesting import absent_series
from torchtfm._timeseries.seasonality.periods import Search, check_seasons


def in_memory(x: object, caller: str) -> Tensor:
    if isinstance(x, Chunked | Sharded):
        raise TypeError(f"{caller} needs all of x in memory, but x is {type(x).__name__}")
    tensor = as_tensor(x, "x").detach()
    check_series_shape(tuple(tensor.shape))
    return tensor


def checked(
    x: SeriesLike, seasons: object, caller: str
) -> tuple[Tensor, tuple[float, ...] | Search]:
    x = in_memory(x, caller)
    periods = check_seasons(seasons, len(x))
    check_finite(x, "x", allow_nan=True)
    never = x.isnan().all(0)
    if never.all():
        raise ValueError("x has no observed cell: every value is NaN, so there is nothing to go on")
    absent = absent_series(x)
    if cells := series_names(never if absent is None else never & ~absent):
        warn(
            DataWarning,
            f"{len(cells)} series are never observed, so their values are only guessed from the "
            f"other series: {listing(cells)}",
        )
    return x, periods


def check_no_offset(offset: object) -> None:
    if check_offset(offset):
        raise ValueError("offset counts from the start of a model's fit, but no model is given")


@contextlib.contextmanager
def working(
    x: Tensor, label: str, progress: bool | None, unit: str = "rounds"
) -> Iterator[Progress]:
    check_keywords(label, Options(progress=progress), Options)
    with torch.no_grad(), computing_on(x.device), Progress(progress, label, unit) as bar:
        yield bar
