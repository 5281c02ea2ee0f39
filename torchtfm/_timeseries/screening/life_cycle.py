"""Tells the zeros before a launch and after a stop from those of a series that sells slowly."""

import math

import torch
from torch import Tensor

from torchtfm._linalg.gaps import count_by_series, may_hold
from torchtfm._linalg.order import row_quantiles
from torchtfm._timeseries.screening import tuning
from torchtfm.ops._dispatch import kernel


def longest_pause(values: Tensor) -> Tensor:
    """(series, 1): the longest run of zeros that each series could have, and still be alive.

    That follows from how often it is zero in its life, and from the pauses that it came back from.
    """
    zeros, longest, sales, count = pauses(values).float().split(1, 1)
    life, prior = zeros + sales, tuning.PRIOR_TIMES
    usual = zeros.sum() / life.sum().clamp_min(1)
    chance = (zeros + prior * usual + 0.5) / (life + prior + 1)
    # Where many series sell slowly, so may one whose few sales happen to lie close together.
    overall = 1 - (sales + 0.5) / (count + 1)
    chance = chance.maximum(overall * (usual / tuning.SLOW_PANEL).clamp_max(1))
    by_chance = math.log(tuning.ZERO_RUN_CHANCE) / chance.log()
    of_panel = row_quantiles(longest.T, (tuning.PANEL_PAUSE_LEVEL,))
    pause: Tensor = by_chance.maximum(tuning.PAUSE_RATIO * longest.maximum(of_panel))
    return pause.mul_((count > sales).any()).clamp_min_(tuning.LEAST_ZERO_RUN - 1)


@kernel
def pauses(values: Tensor) -> Tensor:
    """(series, 4): the zeros in a series' life, their longest run, its sales, and its values."""
    sells = values.abs() > 0
    is_zero = (values == 0) & (sells.cumsum(1) > 0) & (sells.flip(1).cumsum(1) > 0).flip(1)
    zeros = is_zero.cumsum(1)
    longest = (zeros - (zeros * sells).cummax(1)[0]).amax(1)
    return torch.stack([zeros[:, -1], longest, sells.sum(1), (values == values).sum(1)], 1)


def before_launch(values: Tensor, pause: Tensor) -> Tensor:
    """The times before a series' first value other than zero, if its zeros are too many."""
    is_zero, length = values == 0, values.shape[-1]
    if not may_hold(is_zero):
        return is_zero
    times = torch.arange(length, 0, -1, dtype=torch.int32, device=values.device)
    is_early = times > (times * (values.abs() > 0)).amax(-1, True)
    return is_early.logical_and_(count_by_series(is_zero.logical_and_(is_early)) > pause)


def after_stop(values: Tensor, pause: Tensor) -> Tensor:
    return before_launch(values.flip(-1), pause).flip(-1)
