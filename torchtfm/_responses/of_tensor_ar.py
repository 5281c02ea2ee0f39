"""A `TensorAR` as a moving average. Its state is the series themselves."""

from __future__ import annotations

import dataclasses
import functools
import itertools

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.progress import Progress
from torchtfm._forecast.tensor_ar.estimation import by_lag, by_mode, sweeps
from torchtfm._forecast.tensor_ar.inputs import filled, shares_seen, variance_inflation
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.noise import Noise, errors_in, noise_of
from torchtfm._forecast.tensor_ar.recursion import next_value, spent_share
from torchtfm._responses import tuning
from torchtfm._responses.impact import Impact
from torchtfm._responses.moving_average import MovingAverage
from torchtfm._responses.spillovers import shares_of_series
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.source import Source

_RESAMPLED_CELLS = 1 << 20


@dataclasses.dataclass(frozen=True, eq=False)
class TensorMovingAverage(MovingAverage):
    """Its methods take `x` centred and scaled as the model does."""

    model: TensorAR
    peak: Tensor  # The steps count in this unit of the model's, so that squares stay in range.

    @classmethod
    def of(cls, model: TensorAR, shocks: str) -> TensorMovingAverage:
        noise, peak = model._noise, model.noise_scale.amax()
        peak = peak.where(peak > 0, 1)
        return cls(
            coefficients=by_lag(by_mode(model.coefficients)),
            noise=noise._replace(deviations=noise.deviations / peak),
            shocks=shocks,
            unit=peak * (torch.ones_like(model.mean) if model.scale is None else model.scale),
            model=model,
            peak=peak,
        )

    @functools.cached_property
    def impact(self) -> Impact:
        return Impact.of(self.noise, self.shocks, 1 / self.unit)

    def variance_shares(self, horizon: int, bar: Progress) -> Tensor:
        return shares_of_series(self, horizon, None, bar)

    def parts(self, x: Tensor, masks: Tensor) -> Tensor:
        shocks = self.impact.shocks(self._errors(self._filled(x, is_drawn=False))[None])[0]
        steps = self.driven(self.impact.errors((masks * shock)[None]) for shock in shocks)
        parts = x.new_zeros(len(x), len(masks), *x.shape[1:])
        for part, step in zip(parts[self.model.lags :], steps, strict=True):
            torch.mul(step[0], self.unit, out=part)
        return parts

    def refitted(
        self, x: Tensor, count: int, rng: np.random.Generator, bar: Progress
    ) -> TensorMovingAverage:
        """Whole tensors of residuals are drawn, which keeps their covariance and their tails."""
        lags, rows = self.model.lags, self._filled(x, is_drawn=True)
        errors = self._errors(rows)
        kept = 1 - spent_share(lags, self.state_dims, len(errors))
        errors = (errors - errors.mean(0)) / kept**0.5
        times = sent(rng.integers(len(errors), size=(count, self._effective_length(x))), x)
        fits = []
        for part in times.split(max(_RESAMPLED_CELLS // x.numel(), 1)):
            fits.append(self._fit(self._resampled(rows[:lags], errors[part])))
            bar.advance(len(part))
        by_fit, noises = zip(*fits, strict=True)
        matrices = [torch.cat(parts) for parts in zip(*by_fit, strict=True)]
        return dataclasses.replace(self, coefficients=by_lag(matrices), noise=Noise.joined(noises))

    def _filled(self, x: Tensor, is_drawn: bool) -> Tensor:
        x = x / self.peak
        return filled(x, self.model, self.peak, is_drawn) if x.isnan().any() else x

    def _errors(self, rows: Tensor) -> Tensor:
        return errors_in(Block.already_centred(rows[None]), self.coefficients)[0]

    def _effective_length(self, x: Tensor) -> int:
        """The steps of a series with no gaps that tells as much."""
        shares = shares_seen(~x.isnan(), x)[0]
        seen = shares.sum() / (shares > 0).sum()
        return max(round((len(x) - self.model.lags) / float(variance_inflation(seen**2))), 2)

    def _resampled(self, start: Tensor, errors: Tensor) -> Series:
        """From (lags, ...) first values and (members, steps, ...) errors."""
        rows = list(start[:, None].expand(-1, len(errors), *start.shape[1:]))
        for error in errors.unbind(1):
            rows.append(next_value(self.model.coefficients, rows[: -len(start) - 1 : -1]) + error)
        series = torch.stack(rows, 1)
        centre = series.mean(1) * self.model.mean.any()
        return Series(Source.in_memory(series, (len(series),)), centre, Progress(False))

    def _fit(self, series: Series) -> tuple[list[Tensor], Noise]:
        start = [a.expand(series.batch_size, -1, -1, -1) for a in by_mode(self.model.coefficients)]
        run = sweeps(series, start, self.model.method == "mle")
        for state in itertools.islice(run, tuning.REFIT.max_iter):
            if len(series.dims) == 1 or series.decide(state.change.amax()) < tuning.REFIT.tol:
                break
        return state.matrices, noise_of(series, by_lag(state.matrices), self.noise.full is not None)
