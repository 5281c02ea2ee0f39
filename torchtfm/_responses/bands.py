"""Intervals from a bootstrap's draws."""

import statistics

import torch
from torch import Tensor

from torchtfm._linalg.order import ranked
from torchtfm._responses import tuning


def percentile_interval(estimate: Tensor, draws: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The quantiles at `Phi(+-z)` of (count, ...) draws, with one end moved out for their bias.

    Least squares understates persistence, and each refit does so again. As in Efron's (1981)
    correction, the bias is the z_0 for which `Phi(z_0)` of the draws lie below the estimate.
    """
    count = len(draws)
    below = ((draws < estimate).sum(0) + (draws <= estimate).sum(0) + 1).to(draws) / (2 * count + 2)
    bias, ordered = tuning.BIAS_WEIGHT * torch.special.ndtri(below), ranked(draws, 0)

    def quantile(scores: Tensor) -> Tensor:
        places = (torch.special.ndtr(scores) * (count + 1) - 1).clamp(0, count - 1)[None]
        under, over = (ordered.gather(0, ends.long()) for ends in (places.floor(), places.ceil()))
        return under.lerp(over, places.frac())[0]

    score = -statistics.NormalDist().inv_cdf((1 - level) / 2)
    return quantile(bias.clamp_max(0) - score), quantile(bias.clamp_min(0) + score)
