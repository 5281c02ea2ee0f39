"""A target as the rows of a regression."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor.features import tuning
from torchtfm._factor.features.preparation import (
    bounded,
    bulk_deviation,
    centre_and_inverse_scale,
    delayed,
    last_seen,
    smoothed,
)


class Examples(NamedTuple):
    """The times at which the target's coming mean is known, in units of its scale."""

    times: Tensor
    goal: Tensor  # (times, 1)
    own_past: Tensor  # (times, regressors), with a constant.
    weights: Tensor  # (times, 1), by which the rows are multiplied.
    horizon: int
    inverse_scale: Tensor

    @classmethod
    def of(cls, target: Tensor, horizon: int, has_own_past: bool) -> Examples:
        """With a horizon of 0 the goal is the present value, and the own past ends before it."""
        centre, inverse_scale = centre_and_inverse_scale(target[:, None])
        y = bounded(target[:, None], centre, inverse_scale)
        goal = y[1:].unfold(0, horizon, 1).nanmean(2) if horizon else y
        known = last_seen(y)[0].where(y.isnan() | (not horizon), y).nan_to_num(0)
        lags = [delayed(known, lag) for lag in range(tuning.OWN_LAGS)]
        regressors = [*lags, smoothed(known, tuning.OWN_SPAN)] if has_own_past else []
        own_past = torch.cat([torch.ones_like(y), *regressors], 1)
        times = (~goal.isnan()).nonzero()[tuning.OWN_LAGS :, 0]
        goal = goal[times]
        return cls(times, goal, own_past[times], torch.ones_like(goal), horizon, inverse_scale)

    def winsorized(self) -> Examples:
        """With no goal far from what its own past predicts, so that no one crash sets a slope."""
        surprises = self.beyond_own_past(self.goal, self.weights)
        bound = tuning.LARGEST_SURPRISE * bulk_deviation(surprises.abs())
        bound = bound.clamp_min(1)  # The target's own scale, for one that seldom moves.
        return self._replace(goal=self.goal - surprises + surprises.clamp(-bound, bound))

    def weighted(self) -> Examples:
        """By the inverse local volatility: adaptive least squares (Xu and Phillips, 2008)."""
        squares = self.beyond_own_past(self.goal, self.weights).square()
        span = max(int(len(squares) * tuning.VOLATILITY_SHARE), 2)
        local = smoothed(squares, span) + smoothed(squares.flip(0), span).flip(0)
        precisions = 1 / (local + tuning.LEAST_VARIANCE * local.mean() + 1e-12)
        return self._replace(weights=(precisions / precisions.mean()).sqrt())

    def beyond_own_past(self, columns: Tensor, weights: Tensor) -> Tensor:
        """Their residuals at all times, from a fit with these weights (Frisch and Waugh, 1933)."""
        return columns - self.own_past @ least_squares(self.own_past * weights, columns * weights)

    def folds(self) -> Iterator[tuple[Tensor, Tensor]]:
        """The weights to fit with, and a mask to hold out. No goal of one overlaps the other's."""
        for held in self.times.tensor_split(tuning.FOLDS):
            distance = (held[0] - self.times).maximum(self.times - held[-1])
            yield self.weights * (distance > self.horizon)[:, None], distance <= 0


def least_squares(design: Tensor, targets: Tensor) -> Tensor:
    """A slight ridge serves where columns coincide, or are zero."""
    gram = design.T @ design
    ridge = (1e-5 * (gram.diagonal() + 1e-3 * gram.diagonal().max()) + 1e-12).diag_embed()
    solution: Tensor = torch.linalg.solve_ex(gram + ridge, design.T @ targets)[0]
    return solution
