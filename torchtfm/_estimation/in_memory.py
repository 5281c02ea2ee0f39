"""The way in for work that needs whole series in memory, and takes NaN as a gap."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_series_shape
from torchtfm._base.context import computing_on
from torchtfm._base.offsets import check_offset
from torchtfm._base.progress import Progress
from torchtfm._estimation.census import Census
from torchtfm._estimation.options import Options, check_keywords
from torchtfm._series.holding import Holding
from torchtfm._series.source import Chunked, Sharded
from torchtfm._timeseries.seasonality.periods import Search, check_seasons


def in_memory(x: object, caller: str) -> Tensor:
    if isinstance(x, Chunked | Sharded):
        raise TypeError(f"{caller} needs all of x in memory, but x is {type(x).__name__}")
    tensor = as_tensor(x, "x").detach()
    check_series_shape(tuple(tensor.shape))
    return tensor


def checked(panel: Holding, seasons: object) -> tuple[Census, tuple[float, ...] | Search]:
    periods, census = check_seasons(seasons, panel.shape[0]), Census.of(panel)
    census.warn_of_unseen()
    return census, periods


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
