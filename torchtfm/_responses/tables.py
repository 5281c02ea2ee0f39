"""What a `Responses` prints."""

import math

import torch

from torchtfm._base.axes import Axes
from torchtfm._base.tables import Table
from torchtfm._responses.moving_average import MovingAverage, one_hot

_SHOWN = 12


def furthest_reach(average: MovingAverage, horizon: int, senders: Axes, axes: Axes) -> Table:
    """For each of the first shocks, the largest response of any series but its own."""
    shocks = one_hot(slice(_SHOWN), average.state_dims, average.unit)
    is_other = 1 - shocks if senders == axes and shocks[0].numel() > 1 else 1
    peaks, places = [], []
    for step in average.to_shocks(shocks, horizon):
        values = (step[0] * average.unit * is_other).flatten(1)
        places.append(values.abs().argmax(1, True))
        peaks.append(values.gather(1, places[-1]))
    sizes, series = torch.cat(peaks, 1), torch.cat(places, 1).tolist()
    rows = [
        [senders.title(shock), axes.title(series[shock][step]), str(step), f"{own[step]:.3g}"]
        for shock, (own, step) in enumerate(
            zip(sizes.tolist(), sizes.abs().argmax(1).tolist(), strict=True)
        )
    ]
    count = math.prod(senders.dims)
    title = "The largest responses" + f", to the first {_SHOWN} shocks" * (count > _SHOWN)
    return Table(title, [["shock", "moves most", "at step", "by"], *rows], is_numeric=True)
