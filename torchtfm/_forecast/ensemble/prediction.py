"""The ensemble's prediction, with calibrated quantiles."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.devices import sent, widened
from torchtfm._base.warning import ForecastWarning, warn
from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.adjusting import Restoration
from torchtfm._forecast.ensemble.borrowing import lent_scales
from torchtfm._forecast.ensemble.copula import Copula, Link
from torchtfm._forecast.ensemble.correcting import Reshaping
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.ensemble.validation import step_shares
from torchtfm._forecast.error_quantiles import expectation
from torchtfm._forecast.history import History, as_series
from torchtfm._forecast.prediction import Prediction
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries.lumpy import is_whole
from torchtfm._timeseries.ragged_edge import publication_lags


class Apart(NamedTuple):
    """The series that the members leave alone."""

    borrows: Tensor  # (series, 1)
    has_stopped: Tensor
    scales: Tensor  # (series, steps), for those that borrow.


@dataclasses.dataclass(eq=False, repr=False)
class EnsemblePrediction(Prediction):
    """A quantile is `mean + scale * Q(score)`. Paths join those by a Gaussian copula.

    A count is rounded, and has the mean of that distribution unless the network gives one. A series
    that is often zero has the distribution of its `Lumps`.
    """

    _state: EnsembleState
    _history: History
    _means: Tensor  # (series, skipped + horizon)
    _skipped: int  # The empty time points between the history and the first step.
    _steps: tuple[int, ...] = ()  # The column of each step, where the clock changes among them.
    _restoration: Restoration | None = None
    _reshaping: Reshaping | None = None
    _apart: Apart | None = None

    def _mean(self) -> Tensor:
        return self._shaped(self._final_means)

    def _quantiles(self, levels: Tensor) -> Tensor:
        levels = levels.view(-1, *[1] * self._means.ndim)
        with computing_on(self._means.device):
            values = self._at_scores(sent(torch.special.ndtri(levels), self._means, torch.float32))
        if self._state.lives:
            return values
        # By Markov's inequality, a count is zero with at least the probability `1 - mean`.
        chance = widened(1 - self._final_means)
        is_zero = self._is_count & (sent(levels, chance) < chance).to(values.device)
        return values.masked_fill(self._shaped(is_zero), 0)

    def _paths(self, n: int, rng: np.random.Generator, link: Link | None = None) -> Tensor:
        with computing_on(self._means.device):
            scores = self._copula.scores(n * self._means[..., 0, 0].numel(), rng, link)
            if self._means.ndim > 2:
                scores = iter([torch.cat(list(scores)).view(n, *self._means.shape)])
            return torch.cat([self._at_scores(self._with_own_scores(one, rng)) for one in scores])

    @functools.cached_property
    def _copula(self) -> Copula:
        member, count = self._state.combination.covariance_member, self._means.shape[-1]
        return Copula.of(member, count, self._state.calibration.correlations)

    def _with_own_scores(self, scores: Tensor, rng: np.random.Generator) -> Tensor:
        """Half of a borrower's error is in its level, which all steps share."""
        if self._apart is None:
            return scores
        own = sent(
            rng.standard_normal((*scores.shape[:-1], scores.shape[-1] + 1), np.float32), scores
        )
        return torch.where(self._apart.borrows, (own[..., :1] + own[..., 1:]) * 0.5**0.5, scores)

    @functools.cached_property
    def _is_count(self) -> Tensor:
        # A short stretch of other amounts may be whole by chance, or all zero.
        ends = torch.cat([self._state.lowest, self._state.highest], 1)
        could_be = is_whole(ends) | (self._state.lives is None)
        whole = self._restoration.is_whole if self._restoration else self._history.is_whole()
        return self._is_floored & whole & could_be

    @property
    def _is_floored(self) -> Tensor:
        """With the effects put back."""
        return (self._restoration.floors if self._restoration else self._floors) == 0

    @functools.cached_property
    def _is_lumpy(self) -> Tensor | None:
        """(series, 1), or None if there is no such series."""
        if self._state.lumpy is None:
            return None
        return self._state.lumpy.lumps.is_lumpy & self._is_floored

    @functools.cached_property
    def _final_means(self) -> Tensor:
        means = self._means
        if self._reshaping:
            means = (means + self._scales * self._reshaping.mean).maximum(self._floors)
        means = self._restored(means)
        if self._state.lives and not self._reshaping and self._is_count.any():
            means = expectation(self._continuous, means).where(self._is_count, means)
        if self._state.lumpy is None or self._is_lumpy is None:
            return means
        # The network learns quantiles, which say little of a mean that lies in the tail.
        least = self._state.lumpy.least_mean.to(means)
        return self._restored(self._means, least).where(self._is_lumpy, means)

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
        if self._state.lives:  # A logarithm's error, measured among zeros, can be vast.
            steps = late + torch.arange(1, scales.shape[-1] + 1, device=scales.device)
            most = (high - low).maximum(self._means.abs()) * steps.to(scales).sqrt()
            scales = scales.minimum(tuning.WIDEST_RELATIVE * most)
        # A series that was constant in the fit, but has since moved, can move as far again.
        scales = scales.where(~is_constant, high - low)
        # One that has hardly been observed only looks constant.
        is_new = is_constant & ((~history.values.isnan()).sum(-1, True) < tuning.LEAST_VALUES)
        usual = lower_median(scales.masked_fill(is_constant, torch.nan), -2).nan_to_num(0)
        # Of one never observed, all that is known is how far apart the others lie.
        unobserved = scaling.level.std(correction=0) + scaling.scale
        scales = scales.maximum(usual * is_new).where(low <= high, unobserved)
        if self._apart is None:
            return scales
        lending, lent = scales.masked_fill(is_constant, torch.nan), torch.zeros_like(scales)
        for at, _ in history.windows(self._apart.borrows):
            lent[at] = lent_scales(lending[at], self._means[at], low[at] >= 0, history.dims)
        least = lent.maximum(self._means.relu().sqrt() * self._is_count)  # Poisson's.
        return self._apart.scales.maximum(least).where(self._apart.borrows, scales)

    def _range(self) -> tuple[Tensor, Tensor]:
        low, high = self._history.extremes()
        return low.minimum(self._state.lowest), high.maximum(self._state.highest)

    def _continuous(self, scores: Tensor) -> Tensor:
        errors = (self._reshaping or self._state.calibration).standard(scores)
        return self._restored((self._means + self._scales * errors).maximum(self._floors))

    def _at_scores(self, scores: Tensor) -> Tensor:
        values = self._continuous(scores)
        if self._state.lumpy and self._is_lumpy is not None:
            lumps, doubt, _ = self._state.lumpy
            doubt = doubt @ step_shares(self._state.combination.steps, values.shape[-1], doubt)
            values = lumps.at_scores(self._final_means, doubt, scores).where(self._is_lumpy, values)
        return self._shaped(
            values.round().where(self._is_count, values) if self._state.lives else values
        )

    def _restored(self, values: Tensor, least: Tensor | None = None) -> Tensor:
        """With the effects. `least` holds wherever a series is neither closed nor stopped."""
        restoration = self._restoration
        values = restoration(values) if restoration else values
        if least is not None:
            is_closed = restoration.adjustment.is_closed if restoration else None
            values = values.maximum(least if is_closed is None else least.masked_fill(is_closed, 0))
        return values.masked_fill(self._apart.has_stopped, 0) if self._apart else values

    def _shaped(self, rows: Tensor) -> Tensor:
        steps = sent(self._steps, rows) if self._steps else slice(self._skipped, None)
        return as_series(rows[..., steps], self._history.dims)

    def _warn_if_exploding(self, with_effects: bool) -> None:
        """An effect that the panel has shown may take a series far past its own range."""
        low, high = self._state.lowest, self._state.highest
        means = (self._final_means if with_effects else self._means).detach()
        for _ in range(2):
            room = tuning.EXPLOSION_RATIO * (high - low)
            is_near = (means >= low - room) & (means <= high + room)
            is_near |= self._restoration.adjustment.is_closed if self._restoration else False
            is_far = ~is_near & ~self._state.combination.is_constant
            if not is_far.any():
                return
            low, high = self._range()
        is_far = is_far.view(-1, *is_far.shape[-2:]).any(0)
        step = max(int(is_far.any(0).byte().argmax()) - self._skipped, 0) + 1
        warn(
            ForecastWarning,
            f"the forecast of {int(is_far.any(1).sum())} series grows to over "
            f"{tuning.EXPLOSION_RATIO} times the range of their history, from step {step} on, and "
            "may be exploding; shorten the horizon, or check the covariates",
        )
