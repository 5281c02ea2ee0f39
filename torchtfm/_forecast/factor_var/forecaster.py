"""A `FactorModel` as a `Forecaster`."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import check_real
from torchtfm._base.context import computing_on
from torchtfm._base.offsets import Offset
from torchtfm._base.tracing import never_compiled
from torchtfm._factor.fit import fit_alike
from torchtfm._factor.inputs import normalized_by, offsets_for, open_for, seasonal_means_by_member
from torchtfm._factor.loadings.diagnostics import unjudged
from torchtfm._forecast import tuning
from torchtfm._forecast.factor_var.gaps import FactorsWithGaps
from torchtfm._forecast.factor_var.prediction import FactorForecast, FactorPrediction
from torchtfm._forecast.factor_var.var import check_bounded, fit_var
from torchtfm._forecast.forecaster import FORECASTERS, Forecaster, Request
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import check_dims, check_lags
from torchtfm._linalg.modes import common_component, multiply_modes
from torchtfm._model import FactorModel, check_single
from torchtfm._series.normalize import is_flat
from torchtfm._series.source import SeriesLike
from torchtfm._series.survey import survey
from torchtfm._timeseries.seasonality.blockwise import means_at


@dataclasses.dataclass(frozen=True, eq=False)
class FactorVAR(Forecaster):
    """`X_{T+h} = mean + F_{T+h} x_1 A_1 ... x_K A_K`, with F from a VAR (Stock and Watson, 2002).

    The VAR is fitted to the factors of whatever series is to be continued. That is read by sums
    over time, so it may be a batch, on disk or in several processes, and gradients reach it.
    """

    model: FactorModel
    lags: object = None
    ridge: float | None = None
    description, settings = "a FactorModel", ("lags", "ridge")

    @property
    def periods(self) -> tuple[int, ...]:
        return tuple(map(round, self.model.seasons))

    @property
    def timeline(self) -> tuple[Any, ...] | None:
        return self.model._timeline

    def is_batch(self, x: SeriesLike) -> bool:
        return len(getattr(x, "shape", ())) > len(self.model.dims) + 1 or bool(
            self.model.batch_shape
        )

    def offsets(self, x: SeriesLike, offset: object) -> Offset:
        return offsets_for(x, self.model, offset)

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        model = check_single(self.model)
        check_dims(history.x, model.dims)
        with unjudged():
            return dataclasses.replace(self, model=fit_alike(history.x, model, progress))

    def predict(self, history: History, horizon: int) -> FactorPrediction:
        return self.predict_from(history.x, Request(horizon, history.start))

    def predict_from(self, x: SeriesLike, request: Request) -> FactorPrediction:
        return FactorPrediction.of(self._run(x, request))

    @never_compiled
    def forecast_from(self, x: SeriesLike, request: Request) -> Tensor:
        return self._run(x, request).means

    def _run(self, x: SeriesLike, request: Request) -> FactorForecast:
        model, (horizon, offset, _, allow_missing, _) = self.model, request
        raw = open_for(x, model)
        ridge = tuning.FACTOR_RIDGE if self.ridge is None else check_real(self.ridge, "ridge", 0)
        reason = f"T - 2 = {raw.n_times - 2}, which leaves two time points to fit"
        lags = check_lags(1 if self.lags is None else self.lags, raw.n_times - 2, reason)
        with computing_on(raw.like.device):
            data, loadings = normalized_by(raw, model, allow_missing, offset)
            series, longest = data.series, raw.slab_length()
            if data.has_gaps:
                found = FactorsWithGaps.of(series, loadings)
                fitted, is_sure = fit_var(found.values, found.is_sure, lags, ridge), found.is_sure
                factors = found.filtered(fitted.var.step, fitted.shocks, lags[-1])
            else:
                local = series.collect(lambda b: multiply_modes(b.centred(), loadings), longest)
                factors = series.joined(local).flatten(2)
                is_sure = torch.ones_like(factors[..., 0], dtype=torch.bool)
                fitted = fit_var(factors, is_sure, lags, ridge)
            path = fitted.var.run(factors, horizon)
            check_bounded(path.detach(), factors.detach())
            ahead = data.restored(common_component(path.unflatten(2, model.rank), loadings))
        if seasonal := seasonal_means_by_member(model, raw):
            ahead = ahead + means_at(seasonal, model._phases, offset + raw.n_times, horizon)
        # A row's loading is shared, so it would move a series that never moves.
        cells = survey(raw, allow_missing)
        varies = ~is_flat(cells) if cells.counts is None else ~is_flat(cells) | (cells.counts < 3)
        ahead = ahead.where(varies[:, None], cells.mean[:, None])
        means = ahead.reshape(*raw.source.batch_shape, *ahead.shape[1:])
        width = varies.to(ahead.dtype) * _seasonal_allowance(raw.n_times, model.seasons)
        return FactorForecast(means, data, loadings, factors, is_sure, fitted, width)


def _seasonal_allowance(length: int, seasons: tuple[float, ...]) -> float:
    """Errors around s means that were fitted to the same T times are too small, by this factor.

    A series of under two cycles cannot be the one that was fitted.
    """
    period = max(seasons, default=0)
    return math.sqrt((length + period) / (length - period)) if length >= 2 * period else 1


FORECASTERS[FactorModel] = FactorVAR
