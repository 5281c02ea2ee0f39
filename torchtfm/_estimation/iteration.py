"""Runs any iteration until each member of a batch has settled, or has come round again."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._estimation.problem import Estimate, Stopping
from torchtfm._series.series import Series

_CYCLE_WIDTH = 100  # States that differ by fewer tolerances than this are still converging.
_RUNNING, _UNFINISHED, _CONVERGED = -1, 0, 1  # Any other period is the length of a cycle.

Merit: TypeAlias = Callable[[Series, Sequence[Estimate]], Tensor]  # (states, members)


class Step(NamedTuple):
    state: Estimate
    distances: NDArray[Any]  # (batch, n): from each of the n last states, the latest first.


def settle(
    series: Series, steps: Iterator[Step], stopping: Stopping, merit: Merit | None = None
) -> Estimate:
    """The state at which each member stops, which is the one that it would reach alone.

    From a cycle or an unfinished run, that is the recent state of the highest `merit`.
    """
    tolerance = stopping.tolerance(series.like.dtype)
    periods = [_RUNNING] * series.batch_size
    recent: deque[Estimate] = deque()
    final: Estimate | None = None
    for count, (state, distances) in enumerate(steps, 1):
        recent.appendleft(state)
        if len(recent) > distances.shape[1]:
            recent.pop()
        otherwise = _UNFINISHED if count == stopping.max_iter else _RUNNING
        endings = [
            _period(row, tolerance) or otherwise if period == _RUNNING else _RUNNING
            for period, row in zip(periods, distances.tolist(), strict=True)
        ]
        if max(endings) == _RUNNING:
            continue
        best = _best(series, list(recent), endings, merit)
        if final is not None:
            best = final.where(series.tensor(np.array(periods) != _RUNNING), best)
        final, periods = best, list(map(max, periods, endings))
        if _RUNNING not in periods:
            break
    assert final is not None  # Every member ends at the last step, if not before.
    troubles = set(periods) - {_CONVERGED}
    return Estimate(*final[:3], not troubles, count, max(troubles, default=0))


def _period(distances: list[float], tolerance: float) -> int:
    """The fewest steps after which the state is back where it was, or 0."""
    if distances[0] <= _CYCLE_WIDTH * tolerance:
        return int(distances[0] < tolerance)
    return next((back for back, distance in enumerate(distances, 1) if distance < tolerance), 0)


def _best(
    series: Series, recent: list[Estimate], periods: list[int], merit: Merit | None
) -> Estimate:
    """For each member, the best state within its period."""
    choices = [len(recent) if period == _UNFINISHED else max(period, 1) for period in periods]
    best, *others = states = recent[: max(choices)]
    if not others or merit is None:
        return best
    with torch.no_grad():
        eligible = series.tensor(np.arange(len(states))[:, None] < choices)
        winners = merit(series, states).where(eligible, -torch.inf).argmax(0)
    for index, state in enumerate(others, 1):
        best = state.where(winners == index, best)
    return best
