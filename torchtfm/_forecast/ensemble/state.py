"""All that a fit of the ensemble has learnt."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.checks import check_finite
from torchtfm._base.devices import converted, moved
from torchtfm._forecast.correction import features
from torchtfm._forecast.correction.correction import Correction
from torchtfm._forecast.ensemble.calibration import IntervalCalibration, volatility_window
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.counts import LumpyErrors
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.ensemble.vetting import Vetting
from torchtfm._timeseries.effects.effects import Effects
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.ragged_edge import LONGEST_EDGE


class LifeCycles(NamedTuple):
    """Each is (series, 1)."""

    borrows: Tensor  # It was young, seldom seen or stopped, so the members know nothing of it.
    levels: Tensor  # Of those series, when they were last seen.


class EnsembleState(NamedTuple):
    config: EnsembleConfig
    start: int  # The empty time points with which the fitted series began.
    combination: Combination
    calibration: IntervalCalibration
    covariate_mean: Tensor  # (covariates, 1). Only formats 2 and 3 have any, within the members.
    covariate_scale: Tensor
    lowest: Tensor  # (series, 1)
    highest: Tensor
    effects: Effects | None = None
    marginal_effects: tuple[Tensor, ...] = ()
    correction: Correction | None = None
    lives: LifeCycles | None = None  # Models before format 5 have none of these three.
    lumpy: LumpyErrors | None = None
    vetting: Vetting | None = None

    @property
    def context_length(self) -> int:
        """The time points that a forecast depends on."""
        lags = max(member.context_length for member in self.combination.members)
        own = max(lags + LONGEST_EDGE, volatility_window(len(self.calibration.by_phase)) + 1)
        own = max(own, features.context_length(self.config.seasons) if self.correction else 0)
        return own + (self.effects.reach if self.effects else 0)

    @property
    def screened_length(self) -> int:
        """Those that are read to judge them."""
        return max(self.context_length, self.vetting.context_length if self.vetting else 0)

    def suited(self, like: Tensor) -> EnsembleState:
        """On the device of `like`. What is in the data's units takes its dtype too."""
        if like.requires_grad and self.lowest.is_inference():  # Autograd could not keep those.
            copy: EnsembleState = converted(Tensor.clone, self)
            return copy.suited(like)
        if (self.lowest.dtype, self.lowest.device) == (like.dtype, like.device):
            return self
        scales = [tensor for terms in self.combination.terms for tensor in terms.box_cox[1:]]
        in_units = set(map(id, [self.lowest, self.highest, *scales, *self.marginal_effects]))
        in_units |= {id(self.effects.unit)} if self.effects else set()
        in_units |= {id(self.lives.levels)} if self.lives else set()
        in_units |= {id(self.lumpy.least_mean), id(self.lumpy.lumps.size)} if self.lumpy else set()
        state: EnsembleState = converted(
            lambda t: t.to(like) if id(t) in in_units else moved(t, like.device), self
        )
        return state

    def shared_columns(self, known: Known) -> Tensor:
        """(covariates, times), standardised, for members that have their own coefficients."""
        mean, scale = self.covariate_mean, self.covariate_scale
        if not len(mean):
            return self.lowest.new_empty(0, 0)
        first = -len(self.config.dims) - 1  # The first mode's axis.
        for place, one in enumerate(known.covariates):
            if one.values.shape[first:-1].numel() > 1:
                raise ValueError(f"all series shared {one.title(place)} in the fit, and still must")
        rows = torch.stack([one.values.flatten(first).to(mean) for one in known.covariates], -2)
        check_finite(rows.mT, "covariates")
        return ((rows - mean) / scale).float().to(self.lowest.device)
