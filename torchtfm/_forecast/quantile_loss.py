"""The scaled quantile loss, by which members are weighed and backtests are scored."""

import torch
from torch import Tensor

from torchtfm._base.devices import sent

DECILES = tuple(tenths / 10 for tenths in range(1, 10))


def pinball(deciles: Tensor, truth: Tensor) -> Tensor:
    """`2 (q - [y < Q_q]) (y - Q_q)`, averaged over the first axis (Koenker and Bassett, 1978).

    So where all the quantiles are one value, it is that value's absolute error.
    """
    errors, levels = truth - deciles, sent(DECILES, truth).view(-1, *[1] * truth.ndim)
    return 2 * torch.maximum(levels * errors, (levels - 1) * errors).mean(0)


def naive_errors(x: Tensor, period: int) -> Tensor:
    """Each series' mean absolute change across a period, the scale of Hyndman and Koehler (2006).

    It is NaN for a series that never changes, which no scaled error can judge.
    """
    scales = (x[period:] - x[: max(len(x) - period, 0)]).abs_().nanmean(0)
    return scales.where(scales > 0, torch.nan)
