"""Where EM starts: from HOOI's loadings, and then a few sweeps that find the wild times."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._estimation.problem import Problem, Stopping
from torchtfm._factor.loadings.alternating import alternate
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._factor.state_space import tuning, wild
from torchtfm._factor.state_space.em import Iterate, em_sweep, sample_covariance
from torchtfm._factor.state_space.loadings import FreeLoadings, KroneckerLoadings, Structure
from torchtfm._factor.state_space.relevance import relevance, winsorized
from torchtfm._factor.state_space.smoother import smooth
from torchtfm._factor.state_space.system import Observations, System
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series
from torchtfm._series.source import open_source


class Start(NamedTuple):
    structure: Structure
    emphasis: Tensor  # (d,): by which HOOI's data were scaled.


def free_start(data: Observations, dims: tuple[int, ...], rank: tuple[int, ...]) -> Start:
    values = winsorized(data)
    emphasis = relevance(values, data)
    (matrix,) = _hooi(values, data, emphasis, (math.prod(dims),), (math.prod(rank),))
    matrix = matrix / (emphasis * _spans(data))[:, None]
    return Start(FreeLoadings.of(matrix, data.counts), emphasis)


def kronecker_start(data: Observations, dims: tuple[int, ...], rank: tuple[int, ...]) -> Start:
    """Each row of the last mode is scaled as one, which keeps the structure."""
    values = winsorized(data)
    by_row = relevance(values, data).view(-1, dims[-1]).square().mean(0).sqrt()
    emphasis = by_row.repeat(math.prod(dims[:-1]))
    *others, last = _hooi(values, data, emphasis, dims, rank)
    last = last / (by_row * _spans(data)[: dims[-1]])[:, None]
    return Start(KroneckerLoadings((*others, last), torch.ones_like(emphasis)), emphasis)


def warmed_up(
    start: Start, data: Observations, lags: int, sizes: Tensor | None, bar: Progress
) -> Iterate:
    """After this, the volatility and the initial state stay as they are.

    It looks for wild values if it is given the `sizes` of the first guess.
    """
    iterate = Iterate.of(start.structure, smooth(_white_system(start, data, lags), data))
    for _ in range(tuning.WARM_UP_ROUNDS):
        for _ in range(tuning.WARM_UP_SWEEPS):
            iterate = em_sweep(sample_covariance(iterate.posterior), iterate)
            bar.advance(1)
        if sizes is None:
            break
        volatility = wild.reassessed(iterate.posterior)
        if wild.are_calm(data.volatility, volatility):
            break
        data = data.under(wild.discounted(volatility, sizes, data))
        iterate = iterate._replace(posterior=smooth(iterate.posterior.system, data))
    return iterate


def _hooi(
    values: Tensor,
    data: Observations,
    emphasis: Tensor,
    dims: tuple[int, ...],
    rank: tuple[int, ...],
) -> list[Tensor]:
    """On the fullest times. A gap adds nothing to a covariance."""
    times = data.is_seen.sum(1).argsort(descending=True, stable=True)[: tuning.START_TIMES]
    values = values[times].mul_(emphasis).view(-1, *dims)
    problem = Problem(Series(open_source(values), None, Progress(False)), rank, Draws(None))
    sweeps = tuning.START_SWEEPS if len(dims) > 1 else 1
    return [a[0] for a in alternate(problem, Covariance(), Stopping(sweeps, 0)).loadings]


def _spans(data: Observations) -> Tensor:
    """(d,): HOOI sees one time at once, so a series that sums several gets a share of its row."""
    return data.aggregation.members @ data.aggregation.weights.abs().sum(1)


def _white_system(start: Start, data: Observations, lags: int) -> System:
    """Factors with no memory, which make half of the variance."""
    loadings = start.structure.matrix()
    (count, size), before = loadings.shape, data.aggregation.width - 1
    variance = count / size / 2
    initial = variance * torch.eye(before * size, dtype=loadings.dtype, device=loadings.device)
    return System(
        loadings=loadings,
        intercepts=loadings.new_zeros(count),
        noise=start.emphasis**-2,
        transition=loadings.new_zeros(size, lags * size),
        shocks=initial[:size, :size],
        initial_mean=loadings.new_zeros(before, size),
        initial_covariance=initial,
    )
