"""The members that a fit kept, and their weighted forecast."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.ensemble.deterministic import Outline
from torchtfm._forecast.ensemble.seasonal_ar import Member
from torchtfm._forecast.ensemble.validation import between
from torchtfm._forecast.history import History

# So that some member on the plain scale has a weight, should the others become unusable.
_RESERVE = 1e-6


class Ensemble(NamedTuple):
    outlines: tuple[Outline, ...]  # The first has the power 1.
    members: tuple[Member, ...]
    steps: tuple[int, ...]
    weights: Tensor  # (members, steps)
    guide: int  # The best member with a rotation. It says how errors move together, and grow.
    is_inert: Tensor  # (series, 1): constant in the fit, or never seen.
    is_floored: Tensor  # (series, 1): zero is its least value.

    @property
    def reach(self) -> int:
        return max(member.reach for member in self.members)

    @property
    def guide_member(self) -> Member:
        return self.members[self.guide]

    def outline_of(self, member: Member) -> Outline:
        return next(outline for outline in self.outlines if outline.warp.power == member.power)

    def unit(self, values: Tensor) -> Tensor:
        """What one unit of the guide's z is worth, near these values."""
        return self.outline_of(self.guide_member).warp.slope(values)

    def floors(self, history: History) -> Tensor:
        """(series, 1). A series that has gone below zero can do so again."""
        holds = self.is_floored & ~(history.values < 0).any(1, True)
        return torch.where(holds, 0, -torch.inf).to(history.values)

    def forecast(self, history: History, horizon: int) -> Tensor:
        """(series, horizon) mean values."""
        floors, weights = self.floors(history), self.weights
        if len(self.outlines) > 1 and floors.isinf().any():  # Roots and logarithms are no use now.
            is_linear = sent([member.power == 1 for member in self.members], weights)
            weights = (weights + _RESERVE) * is_linear[:, None]
        shares = weights @ between(self.steps, horizon, weights)
        shares = shares.to(history.values)
        active = history._replace(values=history.values.masked_fill(self.is_inert, torch.nan))
        if not self.is_inert.any():
            active = history
        total, departures = history.values.new_zeros(len(floors), horizon), {}
        for member, share, is_used in zip(
            self.members, shares, shares.any(1).tolist(), strict=True
        ):
            if is_used:
                outline = self.outline_of(member)
                if member.power not in departures:
                    departures[member.power] = outline.departures(active)
                total += share * member.forecast(outline, active, departures[member.power], horizon)
        total /= shares.sum(0)
        if active is not history:
            total = total.where(~self.is_inert, self._last_values(history))
        return total.maximum(floors)

    def _last_values(self, history: History) -> Tensor:
        """Of a series that never moved, the fit learnt nothing better."""
        values = torch.cat([self.outlines[0].warp.level.to(history.values), history.values], 1)
        order = torch.arange(values.shape[1], device=values.device)
        return values.gather(1, (order * ~values.isnan()).argmax(1, True))
