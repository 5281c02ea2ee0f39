"""The series' weights for one target: a mean of factor regressions, if validation bears it out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._factor.features import tuning
from torchtfm._factor.features.examples import Examples, least_squares
from torchtfm._linalg.modes import kronecker
from torchtfm._linalg.sketch import principal_directions


class Aim(NamedTuple):
    weights: Tensor  # (spans, series), which give the feature in the target's units.
    gain: float  # The share of the held-out squared error that it removes.


def aimed(views: Sequence[Tensor], dims: tuple[int, ...], examples: Examples) -> Aim:
    """`views` holds the prepared (T, series) panel at each of the spans."""
    weights, forecasts, penalties, examples = [], [], [], examples.winsorized().weighted()
    for span, view in zip(tuning.SPANS, views, strict=True):
        regressions = _Regressions(view[examples.times], dims, examples)
        weights.append(regressions.fitted(examples.weights)[0])
        held_out = torch.cat([regressions.fitted(fit)[1][held] for fit, held in examples.folds()])
        forecasts.append(held_out[:, 1:])
        penalties += [tuning.SPAN_PENALTY * math.log(span)] * forecasts[-1].shape[1]
    goal, each = held_out[:, :1], torch.cat(forecasts, 1)  # The goal is alike at every span.
    shares = _shares(goal, each, -sent(penalties, goal), examples)
    gain = float(1 - (goal[:, 0] - each @ shares).square().sum() / goal.square().sum())
    combined = torch.stack(list(map(torch.mv, weights, shares.chunk(len(weights)))))
    if not gain > 0:
        return Aim(torch.zeros_like(combined), 0.0)
    return Aim(combined / examples.inverse_scale, gain)


def _shares(goal: Tensor, forecasts: Tensor, log_priors: Tensor, examples: Examples) -> Tensor:
    """Of the regressions, by their held-out errors. A nonnegative garrote then shrinks all.

    That is Breiman's (1995). It must reach zero, since a downstream model would rescale any rest.
    """
    weights, horizon = examples.weights, examples.horizon
    losses = (weights * (goal - forecasts)).square().mean(0) + 1e-12
    power = tuning.LOSS_POWER * _effective_sample_size(weights * goal, horizon)
    # Shares that were chosen on these errors would flatter the test.
    mean = forecasts @ log_priors.softmax(0)[:, None]
    # A downstream model weighs all times alike, so the test must pass in that way too.
    t = _clark_west(goal, mean, horizon)
    t = t.minimum(_clark_west(weights * goal, weights * mean, horizon))
    shrinkage = (tuning.CRITICAL_VALUE / t.nan_to_num(0).clamp_min(0)) ** tuning.GARROTE_POWER
    return (log_priors - power * losses.log()).softmax(0) * (1 - shrinkage).clamp_min(0)


class _Regressions:
    """`y_{t+h} = a' own past + b' W' z_t`, for several choices of the directions W.

    They are principal components (Stock and Watson, 2002), their Kronecker form, and those of the
    series scaled by what each says of the target (Huang, Jiang, Li, Tong and Zhou, 2022).
    """

    def __init__(self, rows: Tensor, dims: tuple[int, ...], examples: Examples) -> None:
        deviations = rows.std(0)
        self._inverse_scale = (1 / deviations).where(deviations > 1e-3, 0)
        self._z, self._examples = (rows - rows.mean(0)) * self._inverse_scale, examples
        most = max(len(rows) // tuning.TIMES_PER_SLOPE, 1)
        # These know nothing of the target, so every fold can share them.
        components = principal_directions(self._z, min(tuning.PLAIN_RANKS[-1], most))[0]
        self._plain = [components[:, :rank] for rank in tuning.PLAIN_RANKS]
        self._plain += _kronecker_directions(self._z, dims, components.shape[1])

    def fitted(self, row_weights: Tensor) -> tuple[Tensor, Tensor]:
        """The (series, regressions) weights; and at all times, the goal and each forecast of it.

        Both of those are less what the target's own past explains.
        """
        both = torch.cat([self._examples.goal, self._z], 1)
        rests, rows = self._examples.beyond_own_past(both, row_weights), self._z * row_weights
        goal, series = (rests * row_weights).tensor_split([1], 1)
        evidence = series.T @ goal / (series.square().sum(0)[:, None] + 1e-6).sqrt()
        evidence = evidence / (evidence.abs().max() + 1e-20)
        choices = list(self._plain)
        for power in tuning.EVIDENCE_POWERS:
            scales = evidence.abs() ** power
            found = principal_directions(rows * scales.T, tuning.TARGETED_RANKS[-1])[0]
            choices += [scales * found[:, :rank] for rank in tuning.TARGETED_RANKS]
        weights = torch.cat([w @ least_squares(series @ w, goal) for w in choices], 1)
        forecasts = rests[:, 1:] @ weights
        return weights * self._inverse_scale[:, None], torch.cat([rests[:, :1], forecasts], 1)


def _kronecker_directions(z: Tensor, dims: tuple[int, ...], most: int) -> list[Tensor]:
    """By HOSVD. Each loading rests on a whole row of series, so a short panel gives it better."""
    modes = [mode for mode, size in enumerate(dims) if size > 1]
    if len(modes) < 2:
        return []
    rank, cells = int(most ** (1 / len(modes))), z.view(-1, *dims)
    fibres = (cells.movedim(mode + 1, -1).flatten(0, -2) for mode in modes)
    return [kronecker([principal_directions(rows, rank)[0] for rows in fibres])]


def _effective_sample_size(errors: Tensor, horizon: int) -> Tensor:
    """`n (1 - rho)`, for the autocorrelation rho, which overlap alone makes `1 - 1 / horizon`."""
    one_less_rho = errors.diff(dim=0).square().mean() / (2 * errors.var())
    return len(errors) * one_less_rho.clamp_max(1 / max(horizon, 1))


def _clark_west(goal: Tensor, forecast: Tensor, horizon: int) -> Tensor:
    """The t statistic of Clark and West (2007), for a model nested in the one that is tested."""
    products = (goal - goal.mean()) * (forecast - forecast.mean())
    return products.mean() / products.std() * _effective_sample_size(goal, horizon).sqrt()
