"""Reductions that PyTorch refuses on a GPU under `torch.use_deterministic_algorithms(True)`."""

import torch
from torch import Tensor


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
