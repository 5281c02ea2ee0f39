"""The one-line methods that a forecast must beat to be worth its cost."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchtfm._timeseries.seasonality.means import folded, phase_means, repeated


def simple_forecasts(
    values: Tensor, start: int, horizon: int, seasons: tuple[int, ...]
) -> Iterator[tuple[str, Tensor]]:
    """Names, and forecasts of `values[:, start:]` in blocks of `horizon`.

    Values are (series, T). A name comes once for each period. Means and slopes are fitted on the
    times before `start`, and gaps are passed over.
    """
    seen, length = ~values.isnan(), values.shape[1]
    times = torch.arange(start, length, device=values.device)
    steps = (times - start) % horizon + 1
    latest = _latest(seen, 1)[:, times - steps].clamp_min(0)
    last_value = values.gather(1, latest)
    yield "last value", last_value
    for period in seasons:
        cycles_back = (steps + period - 1) // period
        same_phase = _latest(seen, period)[:, times - period * cycles_back]
        repeat = values.gather(1, same_phase.clamp_min(0))
        yield "last season", repeat.where(same_phase >= 0, last_value)
    for period in seasons or (1,):
        name = "seasonal mean" if seasons else "mean"
        means = repeated(
            phase_means(values[:, :start], seen[:, :start], period)[:, :period], length
        )
        rest = values - means
        fading = _slope(rest[:, :start]) ** (times - latest)
        yield name, means[:, start:]
        yield f"{name} + AR(1)", means[:, start:] + fading * rest.gather(1, latest)


def _latest(seen: Tensor, period: int) -> Tensor:
    """The last time, up to each one and of its phase, that has a value; or else -1."""
    length = seen.shape[1]
    counted = torch.arange(1, length + 1, device=seen.device) * seen
    return folded(counted, period).cummax(1)[0].flatten(1)[:, :length] - 1


def _slope(rest: Tensor) -> Tensor:
    earlier, later = rest[:, :-1], rest[:, 1:]
    squares = earlier.square().masked_fill(later.isnan(), 0).nansum(1, True)
    return ((earlier * later).nansum(1, True) / squares).nan_to_num(0).clamp(-1, 1)
