"""The end of a series that is on disk or in several processes, for work that needs it in memory."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._estimation.in_memory import in_memory
from torchtfm._series.series import Series
from torchtfm._series.source import Chunked, SeriesLike, Sharded, open_source
from torchtfm._series.survey import reject_non_finite

_BYTES_PER_NUMBER = 192  # That a forecaster's fit holds at its peak.
_LEAST_NUMBERS = 1 << 19  # A budget that is meant for blocks must not starve the fit.


class Recent(NamedTuple):
    x: Tensor
    skipped: int = 0  # The earlier time points, which were not read.


def affordable_numbers(memory: int) -> int:
    return max(memory // _BYTES_PER_NUMBER, _LEAST_NUMBERS)


def recent(
    x: SeriesLike, caller: str, least: int, request: object = "", most: int | None = None
) -> Recent:
    """As much as the memory budget allows, and at least `least` time points, on every process."""
    if not isinstance(x, Chunked | Sharded):
        return Recent(in_memory(x, caller))
    series = Series(open_source(x, request=(caller, request)), None, Progress(False))
    numbers = affordable_numbers(series.source.memory)
    count = min(max(numbers // series.cells, least), most or series.n_times)
    with torch.no_grad():
        rows = series.last(count)[0]
        if rows.isinf().any():
            reject_non_finite(series, allow_missing=True)
    return Recent(rows, series.n_times - count)
