"""Linear interpolation and moving averages of (series, T) rows."""

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import running_sums_
from torchtfm._timeseries.parts import in_parts
from torchtfm.ops._dispatch import kernel


@kernel
@in_parts
def interpolated(rows: Tensor, observed: Tensor) -> Tensor:
    """Straight lines across the gaps, level ones past the ends, and zero for an empty row."""
    length = rows.shape[1]
    times = torch.arange(length, dtype=torch.int32, device=rows.device)
    before = times.where(observed, -1).cummax(1)[0]
    after = times.where(observed, length).flip(1).cummin(1)[0].flip(1)
    before = before.where(before >= 0, after).clamp_max_(length - 1)
    after = after.where(after < length, before)
    share = (times - before).to(rows.dtype).div_((after - before).clamp_min_(1)).clamp_(0, 1)
    rows = rows.where(observed, 0)
    return rows.gather(1, before.long()).lerp_(rows.gather(1, after.long()), share)


def moving_average(rows: Tensor, width: int) -> Tensor:
    """Centred, and constant near the ends, where a whole window does not fit."""
    sums = running_sums_(torch.cat([torch.zeros_like(rows[:, :1]), rows], 1))
    means = (sums[:, width:] - sums[:, :-width]).div_(width)
    early = width // 2
    ends = means[:, :1].expand(-1, early), means[:, -1:].expand(-1, width - 1 - early)
    return torch.cat([ends[0], means, ends[1]], 1)


def trailing_means(rows: Tensor, window: int) -> Tensor:
    """Up to each time, of as much of the window as there is."""
    sums = running_sums_(rows.clone())
    if window < rows.shape[-1]:
        sums[..., window:] -= sums[..., :-window].clone()
    return sums.div_(torch.arange(1, rows.shape[-1] + 1, device=rows.device).clamp_max_(window))
