"""The ensemble as a `Forecaster`, fitted or yet to be."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import check_finite
from torchtfm._estimation.in_memory import check_no_offset, in_memory
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.fit import fit_dynamics
from torchtfm._forecast.ensemble.nowcast import nowcast
from torchtfm._forecast.ensemble.prediction import EnsemblePrediction
from torchtfm._forecast.ensemble.state import EnsembleState, standardized
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.forecaster import Forecaster, Request, as_forecaster
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import Lags, check_dims, covariate_rows
from torchtfm._forecast.prediction import Prediction
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._timeseries.seasonality.periods import Seasons


@dataclasses.dataclass(frozen=True, eq=False)
class AutoEnsemble(Forecaster):
    """What serves where no model is given: it fits on whatever it is to continue."""

    seasons: Seasons = "auto"
    lags: Lags | None = None
    description, settings, takes_covariates = "the ensemble", ("seasons", "lags"), True

    def predict(self, history: History, horizon: int) -> Prediction:
        history = dataclasses.replace(history, start=0)
        return self.refit(history).predict(history, horizon)

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        return self._fitted(history.x, history.covariates.T, progress)

    def predict_from(self, x: SeriesLike, request: Request) -> Prediction:
        check_no_offset(request.offset)
        if not isinstance(x, Chunked | Sharded):  # So that the error comes before the long fit.
            x, need = in_memory(x, "predict"), "reach the end of the horizon"
            covariate_rows(request.covariates, len(x) + request.horizon, need, x)
        return self._fitted(x, request.covariates, request.progress).predict_from(x, request)

    def _fitted(self, x: SeriesLike, covariates: Any, progress: bool | None) -> Forecaster:
        lags = "auto" if self.lags is None else self.lags
        model = fit_dynamics(x, self.seasons, lags, covariates, progress=progress)
        return FittedEnsemble(model._state)


@dataclasses.dataclass(frozen=True, eq=False)
class FittedEnsemble(Forecaster):
    state: EnsembleState
    description, takes_covariates = "a fitted Dynamics", True

    @property
    def context_length(self) -> int:
        return 2 * self.state.context_length  # The last rows may be empty.

    @property
    def periods(self) -> tuple[int, ...]:
        return self.state.config.seasons

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        self._check_suits(history)
        return AutoEnsemble(self.periods, self.state.config.lags).refit(history, progress)

    def predict(self, history: History, horizon: int) -> Prediction:
        self._check_suits(history)
        state, end = self.state.suited(history.values), _end_of_data(history.values)
        _check_enough(end, state.config)
        first, empty = max(end - state.context_length, 0), history.length - end
        values = history.values[:, first:end].clone(memory_format=torch.contiguous_format)
        if values.isinf().any():
            check_finite(history.x, "x", allow_nan=True)
        rows = history.covariates[:, : history.length + horizon]
        known = standardized(rows, state.covariate_mean, state.covariate_scale, first)
        start = history.start + first - state.start
        recent = History(values, history.dims, start, known.to(values.device))
        means = state.combination.forecast(nowcast(state.combination, recent), empty + horizon)
        prediction = EnsemblePrediction(state, recent, means, empty)
        prediction._warn_if_exploding()
        return prediction

    def _check_suits(self, history: History) -> None:
        check_dims(history.x, self.state.config.dims)
        own, given = len(self.state.covariate_mean), len(history.covariates)
        if own and not given:
            raise ValueError(
                "the model was fitted with covariates, so pass covariates= from the start of x to "
                "the end of the horizon"
            )
        if given != own:
            raise ValueError(f"the model was fitted with {own} covariates, but {given} are given")


def _check_enough(length: int, config: EnsembleConfig) -> None:
    needed = max(3, *config.seasons[:1], *(config.lags or ()), 0)
    if length < needed:
        raise ValueError(
            f"the history is too short: x has {length} time points up to its last value, and the "
            f"model's lags and season need at least {needed}"
        )


def _end_of_data(values: Tensor) -> int:
    """Looks back no further than it must."""
    end, width = values.shape[1], 1
    while end:
        first = max(end - width, 0)
        has_value = (~values[:, first:end].isnan()).any(0).nonzero()
        if len(has_value):
            return first + int(has_value[-1]) + 1
        end, width = first, 4 * width
    raise ValueError("x has no observed cell: every value is NaN, so there is nothing to go on")


as_forecaster.register(Dynamics, lambda model: FittedEnsemble(model._state))
as_forecaster.register(type(None), lambda _: AutoEnsemble())
