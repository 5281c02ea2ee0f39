"""Seasonal means of (series, T) rows with gaps."""

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._timeseries import tuning
from torchtfm._timeseries.parts import in_parts
from torchtfm._timeseries.smoothing import interpolated, moving_average
from torchtfm.ops._dispatch import kernel

_LEAST_WIDTH = 64


def folded(rows: Tensor, period: int) -> Tensor:
    """(series, cycles, period), with the last cycle padded by zeros."""
    if short := -rows.shape[1] % period:
        rows = torch.cat([rows, rows.new_zeros(len(rows), short)], 1)
    return rows.view(len(rows), -1, period)


def repeated(means: Tensor, count: int, first: int | Tensor = 0) -> Tensor:
    """(series, period) seasonal means, at `count` times from `first`, or from each of several."""
    if isinstance(first, Tensor):
        by_phase = repeated(means, count + means.shape[1] - 1).unfold(1, count, 1).movedim(1, 0)
        return by_phase[first.flatten() % means.shape[1]]
    period, phase = means.shape[1], first % means.shape[1]
    if phase + count <= period:
        return means[:, phase : phase + count]
    phases = sent(np.arange(phase, phase + count) % period, means)
    return means.gather(1, phases.expand(len(means), -1))


def phase_sums(rows: Tensor, period: int) -> Tensor:
    """(series, period). Short cycles are first added up several at a time, in vectors."""
    width = period * -(-_LEAST_WIDTH // period)
    if width > period and rows.shape[1] > 2 * width:
        whole = rows.shape[1] - rows.shape[1] % width
        sums = rows[:, :whole].unflatten(1, (-1, width)).sum(1)
        sums[:, : rows.shape[1] - whole] += rows[:, whole:]
        rows = sums
    return folded(rows, period).sum(1)


@in_parts
def phase_means(rows: Tensor, observed: Tensor, period: int) -> Tensor:
    """Each series' mean at each time's phase, or its overall mean where that was never seen."""
    sums, counts = (
        phase_sums(rows.where(observed, 0), period),
        phase_sums(observed.to(rows), period),
    )
    overall = sums.sum(1, True) / counts.sum(1, True).clamp_min(1)
    return repeated((sums / counts.clamp_min(1)).where(counts > 0, overall), rows.shape[1])


def seasonal_component(rows: Tensor, observed: Tensor, seasons: tuple[int, ...]) -> Tensor:
    """The seasonal component of a classical decomposition, with random-effects shrinkage.

    The mean of n detrended values of one phase is multiplied by `n b / (n b + w)`, where b and w
    are the variances between and within phases.
    """
    longer = (p for p in seasons[1:] if p * tuning.LEAST_CYCLES_OF_SECOND <= rows.shape[1])
    seasons = (*seasons[:1], *longer)
    # The shortest goes twice, since lines across gaps miss a season that is still in the data.
    return seasonal_profile(rows, observed, (*seasons[:1], *seasons))


@kernel
@in_parts
def seasonal_profile(rows: Tensor, observed: Tensor, periods: tuple[int, ...]) -> Tensor:
    profile = torch.zeros_like(rows)
    for period in periods:
        rest = rows - profile
        rest.sub_(moving_average(interpolated(rest, observed), period)).mul_(observed)
        sums, counts = phase_sums(rest, period), phase_sums(observed.to(rows), period)
        squares, n_observed = rest.square_().sum(1, True), counts.sum(1, True)
        freedom = n_observed - (counts > 0).sum(1, True)
        within = (squares - (sums.square() / counts.clamp_min(1)).sum(1, True)).clamp_min(0)
        within /= freedom.clamp_min(1)
        between = (squares / n_observed.clamp_min(1) - within).clamp_min(0) * (freedom > 0)
        profile += repeated(sums * between / (counts * between + within + 1e-20), rows.shape[1])
    return profile
