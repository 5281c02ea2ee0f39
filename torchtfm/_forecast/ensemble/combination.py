"""The members that a fit kept, and their combined forecast."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.ensemble.deterministic import DeterministicTerms
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._forecast.ensemble.validation import ValidationSplit, series_shares, step_shares
from torchtfm._forecast.forecaster import Forecaster
from torchtfm._forecast.history import History
from torchtfm._linalg.gaps import any_in_row
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.ragged_edge import publication_lags


@dataclasses.dataclass(frozen=True, eq=False)
class Combination:
    """The forecast at step h is `sum_m w_mh t_mi f_mh`, over the sum of those weights.

    The panel's weights w are interpolated between `steps`, and t tilts them for the series i.
    """

    terms: tuple[DeterministicTerms, ...]  # One for each Box-Cox power in use, with 1 first.
    members: tuple[Forecaster, ...]
    steps: tuple[int, ...]
    weights: Tensor  # (members, steps)
    covariance_index: int
    is_constant: Tensor  # (series, 1): constant in the fit, or never observed.
    is_floored: Tensor  # (series, 1): zero is its least value.
    tilts: Tensor | None = None  # (members, series): how well each member suits each series.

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
        holds = self.is_floored & ~any_in_row(history.values < 0)
        return torch.where(holds, 0, -torch.inf).to(history.values)

    def forecast(self, history: History, horizon: int) -> Tensor:
        """(series, horizon) mean values."""
        active = history.without(self.is_constant)
        total = history.values.new_zeros(*history.values.shape[:-1], horizon)
        for member, share in self._shares(history, range(1, horizon + 1)):
            total += share * _forecast(member, _for_member(active, member), horizon)
        if active is not history:
            total = total.where(~self.is_constant, self._last_values(history))
        return total.maximum(self.floors(history))

    def rolling_errors(self, history: History, split: ValidationSplit) -> Tensor:
        """(series, steps, count): value less forecast, in each series' own scale."""
        errors = self.scaling.forward(history.values[:, -split.count :])
        errors = errors.repeat(len(split.steps), 1, 1)
        for member, share in self._shares(history, split.steps):
            means = member.rolling_forecasts(_for_member(history, member), split.count, split.steps)
            errors.addcmul_(share.T[..., None].float(), self.scaling.forward(means), value=-1)
        return split.scored_only(errors)

    def _shares(self, history: History, steps: Sequence[int]) -> list[tuple[Forecaster, Tensor]]:
        """The members in use, each with its (series, steps) share."""
        by_step = self.weights @ step_shares(self.steps, steps[-1], self.weights)
        by_step = by_step[:, sent(steps, by_step) - 1]
        takes_any = sent([member.takes_negatives for member in self.members], by_step)
        holds = self.floors(history).isfinite()
        if holds.ndim > 2 and (holds == holds[0]).all():  # Then the windows share their shares.
            holds = holds[0]
        tilts = (takes_any[:, None, None] | holds.unsqueeze(-3)).float()
        if self.tilts is not None:  # They fade past the steps that they were measured at.
            tilts = tilts * self.tilts[..., None] ** (
                self.steps[-1] / sent(steps, tilts, tilts.dtype)
            ).clamp_max(1)
        shares = series_shares(by_step.to(history.values), tilts.to(history.values)).movedim(-3, 0)
        used = shares.flatten(1).any(1).tolist()
        return [(m, s) for m, s, is_used in zip(self.members, shares, used, strict=True) if is_used]

    def _last_values(self, history: History) -> Tensor:
        """Of a series that never moved, the fit learnt nothing better."""
        level = self.scaling.level.to(history.values).expand(*history.values.shape[:-1], 1)
        values = torch.cat([level, history.values], -1)
        return values.gather(-1, (history.length - publication_lags(values)).clamp_min(0))


def _forecast(member: Forecaster, history: History, horizon: int) -> Tensor:
    if history.offsets is None or isinstance(member, SeasonalAR):
        return member.forecast(history, horizon)
    return torch.stack([member.forecast(one, horizon) for _, one in history.windows()])


def _for_member(history: History, member: Forecaster) -> History:
    """One that takes no negative value has no share in such a series, but must not fail on it."""
    if member.takes_negatives or isinstance(member, SeasonalAR):
        return history
    return history.with_values(history.values.clamp_min(0))
