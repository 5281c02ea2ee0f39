"""The ensemble's prediction, with calibrated quantiles."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent, widened
from torchtfm._base.warning import ForecastWarning, warn
from torchtfm._forecast import tuning
from torchtfm._forecast.ar_prediction import simulated_errors
from torchtfm._forecast.ensemble.adjusting import Restoration
from torchtfm._forecast.ensemble.correcting import Reshaping
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.history import History, as_series
from torchtfm._forecast.prediction import Prediction
from torchtfm._linalg.deterministic import lower_median
from torchtfm._timeseries.ragged_edge import publication_lags


@dataclasses.dataclass(eq=False, repr=False)
class EnsemblePrediction(Prediction):
    """A quantile is `mean + scale * Q(score)`. Paths join those by a Gaussian copula."""

    _state: EnsembleState
    _history: History
    _means: Tensor  # (series, skipped + horizon)
    _skipped: int  # The empty time points between the history and the first step.
    _steps: tuple[int, ...] = ()  # The column of each step, where the clock changes among them.
    _restoration: Restoration | None = None
    _reshaping: Reshaping | None = None

    def _mean(self) -> Tensor:
        return self._shaped(self._final_means)

    def _quantiles(self, levels: Tensor) -> Tensor:
        levels = levels[:, None, None]
        values = self._at_scores(sent(torch.special.ndtri(levels), self._means, torch.float32))
        # By Markov's inequality, a count is zero with at least the probability `1 - mean`.
        is_count = (self._floors == 0) & self._history.is_whole()
        if self._restoration:
            is_count = (self._restoration.floors == 0) & self._restoration.is_whole
        chance = widened(1 - self._final_means)
        is_zero = is_count & (sent(levels, chance) < chance).to(is_count.device)
        return values.masked_fill(self._shaped(is_zero), 0)

    def _paths(self, n: int, rng: np.random.Generator) -> Tensor:
        member = self._state.combination.covariance_member
        with computing_on(self._means.device):
            response = member.response(self._means.shape[1])
            deviations = member.error_variances(response).sqrt() + 1e-20
            batches = simulated_errors(response * member.variance.sqrt(), member.basis, n, rng)
            return torch.cat([self._at_scores(errors / deviations) for errors in batches])

    @functools.cached_property
    def _final_means(self) -> Tensor:
        if self._reshaping is None:
            return self._restored(self._means)
        shift = self._scales * self._reshaping.mean
        return self._restored((self._means + shift).maximum(self._floors))

    @functools.cached_property
    def _floors(self) -> Tensor:
        return self._state.combination.floors(self._history)

    @functools.cached_property
    def _scales(self) -> Tensor:
        combination, history = self._state.combination, self._history
        is_constant, scaling = combination.is_constant, combination.scaling
        late = publication_lags(history.values) * ~is_constant
        with computing_on(self._means.device):
            scales = self._state.calibration.scales(combination, history, self._means, late)
        low, high = self._range()
        # A series that was constant in the fit, but has since moved, can move as far again.
        scales = scales.where(~is_constant, high - low)
        # One that has hardly been observed only looks constant.
        is_new = is_constant & ((~history.values.isnan()).sum(1, True) < tuning.LEAST_VALUES)
        usual = lower_median(scales.masked_fill(is_constant, torch.nan), 0).nan_to_num(0)
        # Of one never observed, all that is known is how far apart the others lie.
        unobserved = scaling.level.std(correction=0) + scaling.scale
        return scales.maximum(usual * is_new).where(low <= high, unobserved)

    def _range(self) -> tuple[Tensor, Tensor]:
        low, high = self._history.extremes()
        return low.minimum(self._state.lowest), high.maximum(self._state.highest)

    def _at_scores(self, scores: Tensor) -> Tensor:
        errors = (self._reshaping or self._state.calibration).standard(scores)
        values = self._means + self._scales * errors
        return self._shaped(self._restored(values.maximum(self._floors)))

    def _restored(self, values: Tensor) -> Tensor:
        return self._restoration(values) if self._restoration else values

    def _shaped(self, rows: Tensor) -> Tensor:
        steps = sent(self._steps, rows) if self._steps else slice(self._skipped, None)
        return as_series(rows[..., steps], self._history.dims)

    def _warn_if_exploding(self, with_effects: bool) -> None:
        """An effect that the panel has shown may take a series far past its own range."""
        low, high = self._state.lowest, self._state.highest
        means = self._final_means if with_effects else self._means
        for _ in range(2):
            room = tuning.EXPLOSION_RATIO * (high - low)
            is_near = (means >= low - room) & (means <= high + room)
            is_near |= self._restoration.adjustment.is_closed if self._restoration else False
            is_far = ~is_near & ~self._state.combination.is_constant
            if not is_far.any():
                return
            low, high = self._range()
        step = max(int(is_far.any(0).byte().argmax()) - self._skipped, 0) + 1
        warn(
            ForecastWarning,
            f"the forecast of {int(is_far.any(1).sum())} series grows to over "
            f"{tuning.EXPLOSION_RATIO} times the range of their history, from step {step} on, and "
            "may be exploding; shorten the horizon, or check the covariates",
        )
