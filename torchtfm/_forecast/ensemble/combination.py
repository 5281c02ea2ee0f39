"""The members that a fit kept, and their combined forecast."""

import dataclasses

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.ensemble.deterministic import DeterministicTerms
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._forecast.ensemble.validation import ValidationSplit, step_shares
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.ragged_edge import publication_lags

# So that some untransformed member has a weight, should negative values rule out the others.
_RESERVE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    """The forecast at step h is `sum_m w_mh f_mh`, with weights interpolated between `steps`."""

    terms: tuple[DeterministicTerms, ...]  # One for each Box-Cox power in use, with 1 first.
    members: tuple[Forecaster, ...]
    steps: tuple[int, ...]
    weights: Tensor  # (members, steps)
    covariance_index: int
    is_constant: Tensor  # (series, 1): constant in the fit, or never observed.
    is_floored: Tensor  # (series, 1): zero is its least value.

    @property
    def covariance_member(self) -> SeasonalAR:
        """The best member with a basis. It says how errors move together, and how they grow."""
        member = self.members[self.covariance_index]
        if not isinstance(member, SeasonalAR):
            raise TypeError(f"member {self.covariance_index} has no covariance")
        return member

    @property
    def scaling(self) -> BoxCox:
        """Each series' level and scale in the data's own units."""
        return self.terms[0].box_cox

    def floors(self, history: History) -> Tensor:
        """(series, 1). A series that has gone below zero can do so again."""
        holds = self.is_floored & ~(history.values < 0).any(1, True)
        return torch.where(holds, 0, -torch.inf).to(history.values)

    def forecast(self, history: History, horizon: int) -> Tensor:
        """(series, horizon) mean values."""
        floors, weights = self.floors(history), self.weights
        serves = [member.takes_negatives for member in self.members]
        if not all(serves) and floors.isinf().any():
            weights = (weights + _RESERVE) * sent(serves, weights)[:, None]
        shares = (weights @ step_shares(self.steps, horizon, weights)).to(history.values)
        active = history
        if self.is_constant.any():
            active = history.with_values(history.values.masked_fill(self.is_constant, torch.nan))
        total, used = history.values.new_zeros(len(floors), horizon), shares.any(1).tolist()
        for member, share, is_used in zip(self.members, shares, used, strict=True):
            if is_used:
                total += share * member.forecast(active, horizon)
        total /= shares.sum(0)
        if active is not history:
            total = total.where(~self.is_constant, self._last_values(history))
        return total.maximum(floors)

    def rolling_errors(self, history: History, split: ValidationSplit) -> Tensor:
        """(series, steps, count): value less forecast, in each series' own scale."""
        shares = self.weights @ step_shares(self.steps, split.steps[-1], self.weights)
        errors = self.scaling.forward(history.values[:, -split.count :])
        errors = errors[:, None].repeat(1, len(split.steps), 1)
        for member, share in zip(self.members, shares, strict=True):
            means = member.rolling_forecasts(history, split.count, split.steps)
            for error, step, mean in zip(errors.unbind(1), split.steps, means, strict=True):
                error -= share[step - 1] * self.scaling.forward(mean)
        return errors.where(split.scored, 0).nan_to_num_(1e6).clamp_(-1e6, 1e6)

    def _last_values(self, history: History) -> Tensor:
        """Of a series that never moved, the fit learnt nothing better."""
        values = torch.cat([self.scaling.level.to(history.values), history.values], 1)
        return values.gather(1, history.length - publication_lags(values).clamp_max(history.length))
