"""Our prediction, averaged with those of outside members."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast import tuning
from torchtfm._forecast.history import History
from torchtfm._forecast.prediction import Prediction, expected_change
from torchtfm._forecast.quantile_loss import DECILES

_LAST = len(DECILES) - 1


@dataclasses.dataclass(eq=False, repr=False)
class PooledPrediction(Prediction):
    """`Q(q) = sum_m w_m Q_m(q)` at the deciles: quantile averaging (Lichtendahl et al., 2013).

    Between them Q is linear, and past them it has our own tails, stretched as the band is. A path
    is one of ours with each value moved to the same level of Q, so it keeps our correlations.
    """

    _own: Prediction
    _own_deciles: Tensor  # (9, horizon, d_1, ..., d_K)
    _deciles: Tensor
    _floors: Tensor  # (d_1, ..., d_K)
    _is_count: Tensor
    _shares: dict[str, float]

    @classmethod
    def of(
        cls, own: Prediction, theirs: Sequence[Tensor], weights: dict[str, float], history: History
    ) -> PooledPrediction:
        each = stacked_deciles(own, theirs)
        shares = sent(list(weights.values()), each).view(-1, *[1] * (each.ndim - 1))
        pooled = each[0] + (shares * (each - each[0])).sum(0)
        lowest = own._quantiles(torch.tensor([1e-6], dtype=torch.float64, device="cpu"))[0]
        is_floored = (history.extremes()[0].view(history.dims) >= 0) & (lowest >= 0).all(0)
        is_whole = history.is_whole().view(history.dims) & (each[0].frac() == 0).all((0, 1))
        floors = torch.where(is_floored, 0, -torch.inf).to(pooled)
        return cls(own, each[0].clone(), pooled, floors, is_floored & is_whole, weights)

    @property
    def _weights(self) -> dict[str, float]:
        return self._shares

    def _mean(self) -> Tensor:
        return (self._own._mean().detach() + self._shift).maximum(self._floors)

    def _quantiles(self, levels: Tensor) -> Tensor:
        return self._moved(self._own._quantiles(levels), levels)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        values = self._own._paths(n, rng)
        knots, cells = self._own_deciles.movedim(0, -1).contiguous(), values.movedim(0, -1)
        low, high = (
            torch.searchsorted(knots, cells.contiguous(), right=side).movedim(-1, 0)
            for side in (False, True)
        )
        below = (low - 1).clamp(0, _LAST - 1)
        first, second = (self._own_deciles.gather(0, below + n) for n in (0, 1))
        between = below + ((values - first) / (second - first)).nan_to_num(0).clamp(0, 1)
        # A count that equals several deciles lies anywhere among them.
        among = low - 0.5 + (high - low) * sent(rng.random(values.shape), values)
        return self._at(values, among.where(high > low, between))

    @functools.cached_property
    def _shift(self) -> Tensor:
        return expected_change(self._own, self._moved)

    def _moved(self, own: Tensor, levels: Tensor) -> Tensor:
        places = sent(levels * 10 - 1, own).view(-1, *[1] * (own.ndim - 1))
        return self._at(own, places.expand_as(own))

    def _at(self, own: Tensor, places: Tensor) -> Tensor:
        """The pooled values at these places among the deciles, where our own values are these."""
        below = places.floor().long().clamp(0, _LAST - 1)
        first, second = (self._deciles.gather(0, below + n) for n in (0, 1))
        low, high = self._own_deciles[0], self._own_deciles[-1]
        stretch = ((self._deciles[-1] - self._deciles[0]) / (high - low)).nan_to_num(1, 1)
        tails = (own - own.clamp(low, high)) * stretch.clamp_max(tuning.MOST_TAIL_STRETCH)
        values = (first.lerp(second, (places - below).clamp(0, 1)) + tails).maximum(self._floors)
        return values.round().where(self._is_count, values)


def stacked_deciles(own: Prediction, theirs: Sequence[Tensor]) -> Tensor:
    """(members, 9, horizon, d_1, ..., d_K), with ours first.

    Ours stand in where a member has none. One that gives points would only narrow the band, so it
    borrows our spread.
    """
    ours = own._quantiles(torch.tensor(DECILES, dtype=torch.float64, device="cpu")).detach()
    found = [ours]
    for deciles in theirs:
        is_point = ~(deciles[-1] > deciles[0]).any()
        deciles = deciles + is_point * (ours - ours[_LAST // 2])
        found.append(deciles.where(~deciles.isnan(), ours))
    return torch.stack(found)
