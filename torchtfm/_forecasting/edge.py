"""The ragged edge: the last time points, at which only some series have reported."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._forecasting.ensemble import Ensemble
from torchtfm._forecasting.history import History
from torchtfm._linalg.conjugate import solve_rows

EDGE = 32  # Earlier gaps are only bridged.
_IDLE = 4 * EDGE  # A series that has been silent for longer is not worth the steps.


def silences(values: Tensor) -> Tensor:
    """(series, 1): the time points since each series last reported."""
    order = torch.arange(1, values.shape[1] + 1, device=values.device)
    return values.shape[1] - (order * ~values.isnan()).amax(1, True)


def completed(ensemble: Ensemble, history: History) -> History:
    """Each late cell takes its one-step forecast, moved by the surprises in the cells beside it."""
    late = silences(history.values[:, -_IDLE:])
    late = late * ((late < min(_IDLE, history.length)) & ~ensemble.is_inert)
    count = min(int(late.max()), EDGE, history.length - 2)
    if count <= 0:
        return history
    working = history._replace(values=history.values.clone())
    floors = ensemble.floors(history)
    for time in range(history.length - count, history.length):
        expected = ensemble.forecast(working.first(time), 1)
        reported = working.values[:, time : time + 1]
        unit = ensemble.unit(expected)
        surprises = ((reported - expected) / unit).float().masked_fill(ensemble.is_inert, torch.nan)
        guess = (expected + unit * _conditioned(ensemble, surprises)).maximum(floors)
        reported.copy_(reported.where(~reported.isnan(), guess))
    # A gap with a value after it is better bridged.
    from_end = torch.arange(history.length, 0, -1, device=late.device)
    return history._replace(values=working.values.where(from_end <= late, history.values))


def _conditioned(ensemble: Ensemble, surprises: Tensor) -> Tensor:
    """The mean of all the errors, given those that are not NaN."""
    guide, seen = ensemble.members[ensemble.guide], ~surprises.isnan()
    variance = guide.variance + 1e-4 * guide.variance.mean() + 1e-20

    def covariance(column: Tensor) -> Tensor:
        return guide.rotation.out_of(variance * guide.rotation.into(column))

    diagonal = guide.rotation.variances(variance).T
    target = surprises.nan_to_num(0).T
    solution = solve_rows(lambda row: (covariance(row.T) * seen).T, target, diagonal, 1e-3, 50)
    return covariance(solution.T)
