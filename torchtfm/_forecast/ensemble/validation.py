"""Rolling-origin validation on the end of the history, and the weights that follow from it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.candidates import Candidate
from torchtfm._forecast.ensemble.training import EnsembleConfig, Training
from torchtfm._forecast.history import History
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries.seasonality.calendar import least_length


class ValidationSplit(NamedTuple):
    """The last `count` times are forecast from each of `steps` before them."""

    count: int  # type: ignore[assignment]
    steps: tuple[int, ...]
    scored: Tensor  # (series, steps, count)

    @classmethod
    def of(cls, history: History, config: EnsembleConfig) -> ValidationSplit:
        count = history.length // tuning.VALIDATION_DIVISOR
        if config.seasons:
            count = max(min(count, history.length - least_length(config.seasons[-1])), 2)
        longest = min(count // 2, max((*config.seasons, tuning.STEPS_AVERAGED)) * tuning.STEP_RATIO)
        steps = tuple(tuning.STEP_RATIO**k for k in range(tuning.MOST_STEPS))
        steps = tuple(step for step in steps if step == 1 or step <= longest)
        return cls.at(history, count, steps)

    @classmethod
    def at(cls, history: History, count: int, steps: tuple[int, ...]) -> ValidationSplit:
        observed = ~history.values.isnan()
        order = torch.arange(count, device=observed.device)
        # From within a gap, a forecast would know the interpolation's far end.
        scored = [
            observed[:, -count:] & observed[:, -count - step : -step] & (order >= step - 1)
            for step in steps
        ]
        return cls(count, steps, torch.stack(scored, 1))

    def scored_only(self, errors: Tensor) -> Tensor:
        """From (steps, series, count) errors, which it overwrites, to the layout of `scored`."""
        errors = errors.nan_to_num_(1e6).clamp_(-1e6, 1e6).movedim(0, 1)
        return torch.mul(self.scored.view(torch.uint8), errors, out=errors.new_empty(errors.shape))


def validation_errors(candidate: Candidate, training: Training, split: ValidationSplit) -> Tensor:
    """(series, steps, count): value less forecast, in each series' own scale."""
    history, standardized = training.history, training.box_cox[1].forward
    truth = standardized(history.values[:, -split.count :])
    means = candidate.fit(training).rolling_forecasts(history, split.count, split.steps)
    return split.scored_only(standardized(means).neg_().add_(truth))


def relative_losses(errors: Sequence[Tensor], values: Tensor, suits: Tensor) -> Tensor:
    """(members, series, steps) sums of squares, in which every series has the same say.

    Else the few with the largest errors would choose the members for all, and a series that has
    fallen far below its past would get a straight trend that suits only them. A series that is
    often zero has less say, since its own loss is small just when a low forecast was lucky. It has
    none on a member that does not suit it, by the (members, series) mask.
    """
    own = torch.stack([widened(found.square().sum(2)) for found in errors])
    own = own.where(suits.to(own.device)[..., None], torch.nan)
    middle, zeros = lower_median(own, 0), widened((values == 0).float().mean(1, True))
    usual = middle.mean(2, True)
    return own.where(~own.isnan(), middle) / (usual + zeros * usual.mean() + 1e-20)


def series_tilts(losses: Tensor, split: ValidationSplit) -> Tensor:
    """(members, series): the same rule as for the panel's weights, with a far smaller power."""
    steps = sent(split.steps, losses, losses.dtype)
    logs = ((losses + 1e-30).log() * (split.count / steps).sqrt()).mean(2)
    return (-tuning.OWN_WEIGHT_POWER * (logs - logs.amin(0))).clamp_min(-8).exp().float()


def series_shares(weights: Tensor, tilts: Tensor) -> Tensor:
    """(members, series, steps), from (members, steps) weights and tilts by series too.

    Where no member with a weight suits a series, those that do suit it share alike.
    """
    shares = weights[:, None] * tilts
    shares = shares.where(shares.any(-3, True), tilts)
    return shares / shares.sum(-3, True)


def combination_weights(losses: Tensor, split: ValidationSplit) -> Tensor:
    """(members, steps) weights, from sums of squared errors.

    `w ~ loss^(-c sqrt(count / step))`: Bates and Granger's (1969) weights, with a power that grows
    with the number of separate forecasts. Unlike least squares, this never leans on the difference
    of two members.
    """
    steps = sent(split.steps, losses, losses.dtype)
    logs = (losses + 1e-30).log()
    weights = (-tuning.WEIGHT_POWER * (split.count / steps).sqrt() * logs).softmax(0)
    weights = weights * (weights >= tuning.LEAST_WEIGHT * weights.amax(0))
    return weights / weights.sum(0)


def step_shares(knots: Sequence[int], horizon: int, like: Tensor) -> Tensor:
    """(knots, horizon) shares, which interpolate in the logarithm of the step."""
    steps, places = np.log(np.arange(1, horizon + 1)), np.log(knots)
    return sent(np.stack([np.interp(steps, places, row) for row in np.eye(len(knots))]), like)
