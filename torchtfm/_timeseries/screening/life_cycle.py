"""Tells the zeros before a launch and after a stop from those of a series that sells slowly."""

import math

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import row_quantiles
from torchtfm._linalg.gaps import any_in_row
from torchtfm._timeseries.screening import tuning


def longest_pause(values: Tensor) -> Tensor:
    """(series, 1): the longest run of zeros that each series could have, and still be alive.

    That follows from how often it is zero in its life, and from the pauses that it came back from.
    """
    is_zero = values == 0
    if not is_zero.any():
        return torch.full_like(values[:, :1], tuning.LEAST_ZERO_RUN - 1, dtype=torch.float32)
    sells = values.nan_to_num(0) != 0
    is_zero &= (sells.cumsum(1) > 0) & (sells.flip(1).cumsum(1) > 0).flip(1)
    zeros, sales = is_zero.cumsum(1), sells.sum(1, True)
    longest = (zeros - (zeros * sells).cummax(1)[0]).amax(1, True).float()
    life, prior = zeros[:, -1:] + sales, tuning.PRIOR_TIMES
    usual = zeros[:, -1:].sum().float() / life.sum().clamp_min(1)
    chance = (zeros[:, -1:] + prior * usual + 0.5) / (life.float() + prior + 1)
    # Where many series sell slowly, so may one whose few sales happen to lie close together.
    overall = 1 - (sales + 0.5) / ((~values.isnan()).sum(1, True).float() + 1)
    chance = chance.maximum(overall * (usual / tuning.SLOW_PANEL).clamp_max(1))
    by_chance = math.log(tuning.ZERO_RUN_CHANCE) / chance.log()
    of_panel = row_quantiles(longest.T, (tuning.PANEL_PAUSE_LEVEL,))
    pause = by_chance.maximum(tuning.PAUSE_RATIO * longest.maximum(of_panel))
    return pause.clamp_min(tuning.LEAST_ZERO_RUN - 1)


def before_launch(values: Tensor, pause: Tensor) -> Tensor:
    """The times before a series' first value other than zero, if its zeros are too many."""
    if not any_in_row(is_zero := values == 0).any():
        return is_zero
    is_early = (values.nan_to_num(0) != 0).cumsum(-1) == 0
    return is_early & ((is_early & is_zero).sum(-1, True) > pause)


def after_stop(values: Tensor, pause: Tensor) -> Tensor:
    return before_launch(values.flip(-1), pause).flip(-1)
