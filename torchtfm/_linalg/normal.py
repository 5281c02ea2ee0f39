"""Quantiles of normal distributions."""

import torch
from torch import Tensor

from torchtfm._base.devices import sent


def normal_quantiles(means: Tensor, deviations: Tensor, levels: Tensor) -> Tensor:
    """With the axes of `levels` in front. Those are in float64 on the host."""
    scores = sent(torch.special.ndtri(levels), means).view(*levels.shape, *[1] * means.ndim)
    return means + scores * deviations
