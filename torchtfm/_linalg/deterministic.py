"""Reductions that PyTorch refuses on a GPU under `torch.use_deterministic_algorithms(True)`."""

import torch
from torch import Tensor

# Each turns an absolute deviation into the standard deviation of a normal variable.
PER_MEDIAN_DEVIATION, PER_MEAN_DEVIATION = 1.4826, 1.2533


def running_sums_(values: Tensor) -> Tensor:
    """`cumsum_` along the last axis. A GPU's own may add in another order each time."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum_(-1)
    for level in range((values.shape[-1] - 1).bit_length()):
        values[..., 1 << level :] += values[..., : -(1 << level)].clone()
    return values
