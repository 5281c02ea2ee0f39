"""All that a fit of the ensemble has learnt."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from torchtfm._base.checks import check_finite
from torchtfm._base.devices import converted, moved
from torchtfm._forecast.ensemble.calibration import IntervalCalibration, volatility_window
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._timeseries.ragged_edge import LONGEST_EDGE


class EnsembleState(NamedTuple):
    config: EnsembleConfig
    start: int  # The empty time points with which the fitted series began.
    combination: Combination
    calibration: IntervalCalibration
    covariate_mean: Tensor  # (covariates, 1)
    covariate_scale: Tensor
    lowest: Tensor  # (series, 1)
    highest: Tensor

    @property
    def context_length(self) -> int:
        """The time points that a forecast depends on."""
        lags = max(member.context_length for member in self.combination.members)
        return max(lags + LONGEST_EDGE, volatility_window(len(self.calibration.by_phase)) + 1)

    def suited(self, like: Tensor) -> EnsembleState:
        """On the device of `like`. What is in the data's units takes its dtype too."""
        if (self.lowest.dtype, self.lowest.device) == (like.dtype, like.device):
            return self
        scales = [tensor for terms in self.combination.terms for tensor in terms.box_cox[1:]]
        in_units = set(map(id, [self.lowest, self.highest, *scales]))
        state: EnsembleState = converted(
            lambda t: t.to(like) if id(t) in in_units else moved(t, like.device), self
        )
        return state


def standardized(rows: Tensor, mean: Tensor, scale: Tensor, first: int) -> Tensor:
    """The covariates from the time `first` on."""
    if not rows[:, first:].isfinite().all():
        check_finite(rows.T, "covariates")
    return ((rows[:, first:].to(mean.device).to(mean.dtype) - mean) / scale).float()
