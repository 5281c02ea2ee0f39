"""Reductions that PyTorch refuses on a GPU under `torch.use_deterministic_algorithms(True)`."""

import torch
from torch import Tensor

# Each turns an absolute deviation into the standard deviation of a normal variable.
PER_MEDIAN_DEVIATION, PER_MEAN_DEVIATION = 1.4826, 1.2533
_MOST_SORTED, _LEAST_SORTED = 1 << 17, 4096


def lower_median(values: Tensor, axis: int) -> Tensor:
    """Without NaNs, and keeping the axis. `nanmedian` would also choose between tied places."""
    if values.is_cpu:
        return values.nanmedian(axis, True)[0]
    counts = (~values.isnan()).sum(axis, True)
    ranked = values.where(~values.isnan(), torch.inf).sort(axis)[0]
    return ranked.gather(axis, (counts - 1).clamp_min(0) // 2).where(counts > 0, torch.nan)


def running_sums_(values: Tensor) -> Tensor:
    """`cumsum_` along the last axis. A GPU's own may add in another order each time."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum_(-1)
    for level in range((values.shape[-1] - 1).bit_length()):
        values[..., 1 << level :] += values[..., : -(1 << level)].clone()
    return values


def row_quantiles(rows: Tensor, levels: tuple[float, ...], spared: int = 0) -> Tensor:
    """(rows, levels): the nearest values, without NaNs or the `spared` largest.

    A long row is thinned first.
    """
    rows = rows[:, :: _thinning(rows.shape[1], max(_MOST_SORTED // len(rows), _LEAST_SORTED))]
    last = ((~rows.isnan()).sum(1, True) - 1).clamp_min(0).float()
    places = torch.cat([(last * level).round().long() for level in levels], 1)
    return rows.sort(1)[0].gather(1, places.minimum((last.long() - spared).clamp_min(0)))


def _thinning(length: int, most: int) -> int:
    """A prime that divides no usual period, so that every phase is met."""
    return next((n for n in (1, 11, 17, 59, 211, 1009) if length <= n * most), 4999)
