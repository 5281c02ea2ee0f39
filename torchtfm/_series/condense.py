"""A long, thin series has a short stand-in with the same covariances."""

import math

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._series.series import Series
from torchtfm._series.source import Source
from torchtfm.ops._dispatch import fused
from torchtfm.ops._registration import call

# Past these, the d x d matrix costs more than the hundreds of fibre sums that it shortens.
_MOST_CELLS = 640
_LEAST_TIMES_PER_CELL = 2.5
_MOST_ELEMENTS = 1 << 23


def condensed(series: Series) -> Series:
    """The d rows R with R'R = X'X where that saves work, else the series itself.

    It serves any sum of products at one time point, and nothing that has a lag.
    """
    cells = series.cells
    is_thin = cells <= _MOST_CELLS and series.n_times >= _LEAST_TIMES_PER_CELL * cells
    if not is_thin or series.batch_size * cells**2 > _MOST_ELEMENTS or torch.is_grad_enabled():
        return series
    return series.once(condensed, lambda: _stand_in(series)) or series


def _stand_in(series: Series) -> Series | None:
    if series.is_whole:
        series.progress.advance(1)
        rows, failures = condensed_rows(*series.whole()[:2])
    else:
        (scatter,) = series.total(lambda block: [_scatter(block.x, block.center)])
        rows, failures = _root(scatter, series.dims)
    if any(series.decide(failures).tolist()):  # Some cells are exact combinations of others.
        return None
    short = Series(Source.in_memory(rows), None, Progress(False))
    short.n_times = series.n_times
    return short


@fused
def condensed_rows(x: Tensor, center: Tensor) -> tuple[Tensor, Tensor]:
    """R as (batch, d, d_1, ..., d_K), and a flag for each member that has none."""
    return _root(_scatter(x, center), x.shape[2:])


def _scatter(x: Tensor, center: Tensor) -> Tensor:
    scatter: Tensor = call("mode_scatter", x, center, math.prod(x.shape[2:]), 1)
    return scatter


def _root(scatter: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    constants = torch.diag_embed(scatter.diagonal(0, 1, 2) == 0)
    lower, failures = torch.linalg.cholesky_ex(scatter + constants)
    return lower.mT.masked_fill(constants, 0).contiguous().unflatten(2, dims), failures
