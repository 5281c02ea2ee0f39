"""The ragged edge: the last time points, at which only some series have reported."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._forecast.ensemble.combination import Ensemble
from torchtfm._forecast.ensemble.seasonal_ar import Member, beside
from torchtfm._forecast.history import History
from torchtfm._linalg.conjugate import solve_rows
from torchtfm._linalg.filters import continued
from torchtfm._timeseries.basis.kronecker import Rotation

EDGE = 32  # Earlier gaps are only bridged.
_IDLE = 4 * EDGE  # A series that has been silent for longer is not worth the steps.


def silences(values: Tensor) -> Tensor:
    """(series, 1): the time points since each series last reported."""
    order = torch.arange(1, values.shape[1] + 1, device=values.device)
    return values.shape[1] - (order * ~values.isnan()).amax(1, True)


def completed(ensemble: Ensemble, history: History) -> History:
    """Each late cell takes the guide's forecast, moved by the surprises in the cells beside it."""
    late = silences(history.values[:, -_IDLE:])
    late = late * ((late < min(_IDLE, history.length)) & ~ensemble.is_inert)
    count = min(int(late.max()), EDGE, history.length - 2)
    if count <= 0:
        return history
    guide, first = ensemble.guide_member, history.length - count
    outline, values = ensemble.outline_of(guide), history.values
    usable = values.masked_fill(ensemble.is_inert, torch.nan)
    usable = usable if guide.power == 1 else usable.clamp_min_(0)
    extra = beside(outline, history, 0, history.length, guide.has_trend, guide.has_cycles)
    rest = outline.departures(history._replace(values=usable)) - extra
    # A gap with a value after it is better bridged.
    is_late = torch.arange(count, 0, -1, device=late.device) <= late
    edge = _filtered(guide, guide.past(outline, rest[:, :first]), rest[:, first:], usable, is_late)
    z = edge + extra[:, first:] + outline.at(history, first, count)
    guesses = outline.warp.mean(z).maximum(ensemble.floors(history))
    filled = guesses.where(is_late, values[:, first:])
    return history._replace(values=torch.cat([values[:, :first], filled], 1))


def _filtered(guide: Member, past: Tensor, edge: Tensor, values: Tensor, is_late: Tensor) -> Tensor:
    """The `edge` with its late cells inferred, one time after another."""
    seen, columns = ~values[:, -edge.shape[1] :].isnan(), []
    variance = guide.variance + 1e-4 * guide.variance.mean() + 1e-20
    for time, n_seen in enumerate(seen.sum(0).tolist()):
        now = slice(time, time + 1)
        expected = guide.rotation.out_of(continued(past, guide.polynomial, 1))
        surprises = (edge[:, now] - expected) * seen[:, now]
        errors = _conditioned(guide.rotation, variance, surprises, seen[:, now], n_seen)
        columns.append((expected + errors).where(is_late[:, now], edge[:, now]))
        past = torch.cat([past[:, 1:], guide.rotation.into(columns[-1])], 1)
    return torch.cat(columns, 1)


def _conditioned(
    rotation: Rotation, variance: Tensor, surprises: Tensor, seen: Tensor, n_seen: int
) -> Tensor:
    """The mean of all the errors, given those seen. The smaller of two systems is solved."""

    def times(spectrum: Tensor, column: Tensor) -> Tensor:
        return rotation.out_of(spectrum * rotation.into(column))

    def solved(spectrum: Tensor, cells: Tensor, target: Tensor) -> Tensor:
        diagonal, target = rotation.variances(spectrum).T, (target * cells).T
        return solve_rows(lambda v: (times(spectrum, v.T) * cells).T, target, diagonal, 3e-3, 50).T

    if 2 * n_seen < len(seen):
        return times(variance, solved(variance, seen, surprises))
    return surprises - solved(1 / variance, ~seen, times(1 / variance, surprises))
