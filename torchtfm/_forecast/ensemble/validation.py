"""Tries the members on the end of the history, and weighs them by their errors there."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.ensemble.candidates import Form, Recipe, fit_members
from torchtfm._forecast.ensemble.deterministic import Outline, learn_outline
from torchtfm._forecast.ensemble.seasonal_ar import Member
from torchtfm._forecast.history import History
from torchtfm._linalg.filters import convolved
from torchtfm._timeseries.box_cox import Warp

_SHARPNESS = 2.0
_LEAST_WEIGHT = 0.04


class Trial(NamedTuple):
    """The last `count` times are forecast from each of `steps` before them."""

    count: int  # type: ignore[assignment]
    steps: tuple[int, ...]
    scored: Tensor  # (series, steps, count)

    @classmethod
    def of(cls, history: History, form: Form) -> Trial:
        count = history.length // 4
        longest = min(count // 2, max((*form.seasons, 32)) * 3)
        steps = tuple(3**k for k in range(7) if k == 0 or 3**k <= longest)
        seen = ~history.values.isnan()
        order = torch.arange(count, device=seen.device)
        # From within a gap, a forecast would know the bridge's far end.
        scored = [
            seen[:, -count:] & seen[:, -count - step : -step] & (order >= step - 1)
            for step in steps
        ]
        return cls(count, steps, torch.stack(scored, 1))


def trial_errors(
    recipes: Sequence[Recipe],
    warps: Mapping[float, Warp],
    history: History,
    form: Form,
    trial: Trial,
) -> Iterator[Tensor]:
    """For each recipe, value less forecast in the z of power 1: (series, steps, count)."""
    truth = warps[1].of(history.values[:, -trial.count :])
    for power in dict.fromkeys(recipe.power for recipe in recipes):
        earlier = history.first(history.length - trial.count)
        outline = learn_outline(earlier, warps[power], form.dims, form.seasons)
        alike = [recipe for recipe in recipes if recipe.power == power]
        for member, departures, residuals in fit_members(alike, outline, history, form):
            z = departures[:, -trial.count :] + outline.at(history, earlier.length, trial.count)
            means = _forecasts(member, outline, z, residuals[:, -trial.count :], trial.steps)
            errors = torch.stack([truth - warps[1].of(mean) for mean in means], 1)
            yield errors.where(trial.scored, 0).nan_to_num_(1e6).clamp_(-1e6, 1e6)


def _forecasts(
    member: Member, outline: Outline, z: Tensor, residuals: Tensor, steps: tuple[int, ...]
) -> Iterator[Tensor]:
    """The error h steps ahead is the last h residuals, passed through the inverse filter."""
    response = member.response(steps[-1])
    variances = member.error_variances(response)
    for step in steps:
        errors = convolved(residuals, response[:, :step], z.shape[1]) if step > 1 else residuals
        yield outline.warp.mean(z - member.rotation.out_of(errors), variances[:, step - 1 : step])


def weigh(losses: Tensor, trial: Trial) -> Tensor:
    """(members, steps) weights, from sums of squared errors.

    A weight is a power of the member's loss. The more separate forecasts that loss rests on, the
    higher the power. Unlike least squares, this never leans on the difference of two members.
    """
    steps = sent(trial.steps, losses, losses.dtype)
    logs = (losses + 1e-30).log()
    weights = (-_SHARPNESS * (trial.count / steps).sqrt() * logs).softmax(0)
    weights = weights * (weights >= _LEAST_WEIGHT * weights.amax(0))
    return weights / weights.sum(0)


def between(knots: Sequence[int], horizon: int, like: Tensor) -> Tensor:
    """(knots, horizon) shares, which interpolate in the logarithm of the step."""
    places = sent(knots, like, like.dtype).log()
    steps = torch.arange(1, horizon + 1, device=like.device).to(like).log().clamp_max(places[-1])
    spacing = places[1] if len(knots) > 1 else 1
    return (1 - (steps - places[:, None]).abs() / spacing).clamp_min(0)
