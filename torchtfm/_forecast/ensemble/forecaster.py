"""The ensemble as a `Forecaster`, fitted or yet to be."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_finite
from torchtfm._base.context import computing_on
from torchtfm._base.offsets import Offset, batch_offsets
from torchtfm._calendar.clock import LocalGrid
from torchtfm._estimation.in_memory import check_no_offset, in_memory
from torchtfm._forecast.covariates import as_fitted, known_from, on_device
from torchtfm._forecast.ensemble.adjusting import on_local_clock
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.fit import Settings, fit_dynamics, fit_ensemble
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.ensemble.steps import Place, predicted
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.ensemble.vetting import known_events
from torchtfm._forecast.ensemble.windows import groups_of
from torchtfm._forecast.forecaster import FORECASTERS, Forecaster, Request
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import Lags, Nonlinear, check_dims
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.recent import Recent
from torchtfm._forecast.stacked import StackedPrediction
from torchtfm._series.source import Chunked, SeriesLike, Sharded
from torchtfm._timeseries.effects.design import CALENDAR
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.screening.screen import fit_screen
from torchtfm._timeseries.seasonality.periods import Seasons
from torchtfm._timeseries.smoothing import interpolated


@dataclasses.dataclass(frozen=True, eq=False)
class AutoEnsemble(Forecaster):
    """What serves where no model is given: it fits on whatever it is to continue."""

    seasons: Seasons = "auto"
    lags: Lags | None = None
    holidays: Any = None
    nonlinear: Nonlinear = "auto"
    robust: bool | None = None
    description, takes_covariates = "the ensemble", True
    settings = "seasons", "lags", "holidays", "nonlinear", "robust"

    def predict(self, history: History, horizon: int) -> Prediction:
        history = dataclasses.replace(history, start=0)
        return self.refit(history).predict(history, horizon)

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        settings = Settings(self.seasons, self._lags, self.holidays, self.nonlinear, self._robust)
        return FittedEnsemble(fit_ensemble(Recent(history.x), history.known, settings, progress))

    def predict_from(self, x: SeriesLike, request: Request) -> Prediction:
        return self.ready_for(x, request).predict_from(x, request)

    def ready_for(self, x: SeriesLike, request: Request) -> Forecaster:
        check_no_offset(request.offset)
        covariates: Any = request.covariates
        if not isinstance(x, Chunked | Sharded):  # So that the error comes before the long fit.
            x, need = in_memory(x, "predict"), "reach the end of the horizon"
            known_from(covariates, x, len(x) + request.horizon, need)
        options = {"holidays": self.holidays, "nonlinear": self.nonlinear, "robust": self._robust}
        model = fit_dynamics(
            x, self.seasons, self._lags, covariates, **options, progress=request.progress
        )
        return FittedEnsemble(model)

    @property
    def _robust(self) -> bool:
        return True if self.robust is None else self.robust

    @property
    def _lags(self) -> Lags:
        return "auto" if self.lags is None else self.lags


@dataclasses.dataclass(frozen=True, eq=False)
class FittedEnsemble(Forecaster):
    model: Dynamics
    description, takes_covariates = "a fitted Dynamics", True

    @property
    def context_length(self) -> int:
        return 2 * self.model._state.screened_length  # The last rows may be empty.

    @property
    def periods(self) -> tuple[int, ...]:
        return self.model._state.config.seasons

    @property
    def timeline(self) -> tuple[Any, ...] | None:
        return self.model._labelling.timeline

    def is_batch(self, x: SeriesLike) -> bool:
        shape, dims = tuple(getattr(x, "shape", ())), self.model.dims
        return len(shape) > len(dims) + 1 and shape[-len(dims) :] == dims

    def offsets(self, x: SeriesLike, offset: object) -> Offset:
        effects = self.model._state.effects
        has_phase = bool(self.model.seasons or (effects and CALENDAR in effects.sources))
        shape = getattr(x, "shape", ())[: -len(self.model.dims) - 1] if self.is_batch(x) else ()
        return batch_offsets(offset, shape, has_phase)

    def predict_from(self, x: SeriesLike, request: Request) -> Prediction:
        if not self.is_batch(x):
            return super().predict_from(x, request)
        x, (horizon, offset, covariates, *_) = as_tensor(x, "x"), request
        order, groups = [], []
        with computing_on(x.device):
            for places, history in groups_of(x, self.model, offset, covariates, horizon):
                order += places
                groups.append(self.predict(history, horizon))
        batch_shape = tuple(x.shape[: -len(self.model.dims) - 1])
        return StackedPrediction(tuple(groups), tuple(np.argsort(order).tolist()), batch_shape)

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        config, effects = self.model._state.config, self.model._state.effects
        known = self._known(history, 0, history.length)
        settings = Settings(
            (*config.seasons, *config.fractional_seasons),
            config.lags or "auto",
            effects.holidays if effects else None,
            config.nonlinear,
            config.is_robust,
            config.uses_calendar,
        )
        fitted = fit_ensemble(Recent(history.x), known, settings, progress)
        timeline = self.timeline if history.known.clock is None else None
        return FittedEnsemble(fitted._labelled(fitted._labelling._replace(timeline=timeline)))

    def predict(self, history: History, horizon: int) -> Prediction:
        self._check_dims(history)
        end = _end_of_data(history.values)
        _check_enough(end, self.model._state.config)
        first, empty = max(end - self.model._state.screened_length, 0), history.length - end
        state, recent, grid = self.stretch(history, first, end, empty + horizon)
        place = Place(history.skipped + first, grid)
        if grid is None:
            return predicted(state, recent, place, empty + horizon, empty)
        # The hour that the clock repeats may have passed once already.
        steps = (grid.places[-horizon:] - recent.length).clip(0)
        if len(grid.rows) == recent.length:
            rows = np.arange(recent.length + 1).clip(max=recent.length - 1)
            recent = dataclasses.replace(recent, known=recent.known.rows(rows))
        count = max(len(grid.rows) - recent.length, 1)
        return predicted(state, recent, place, count, int(steps.min()), tuple(steps.tolist()))

    def cleaned(self, history: History) -> History:
        state, values = self.model._state, history.values.contiguous()
        if not state.config.is_robust:
            return history
        known = self._known(history, 0, history.length)
        holidays = state.effects and state.effects.holidays
        with computing_on(values.device):
            events = list(known_events(dataclasses.replace(history, known=known), holidays))
            found = fit_screen(
                values, history.dims, self.model.seasons, known.clock, events, is_for_fills=True
            )[1]
            lines = interpolated(values, ~(values.isnan() | found.is_wild))
        return history.with_values(lines.where(found.is_wild, values))

    def stretch(
        self, history: History, first: int, end: int, ahead: int
    ) -> tuple[EnsembleState, History, LocalGrid | None]:
        """Those times as the fit would have them, with what is known of the steps ahead."""
        state = self.model._state.suited(history.values)
        values = history.values[..., first:end].clone(memory_format=torch.contiguous_format)
        if history.offsets is None and values.isinf().any():
            check_finite(history.x, "x", allow_nan=True)
        known = on_device(self._known(history, first, end + ahead), values.device)
        start = history.start + first - state.start
        beside = state.shared_columns(known), known, 0, history.offsets
        return state, *on_local_clock(History(values, history.dims, start, *beside))

    def _check_dims(self, history: History) -> None:
        if history.offsets is None:
            check_dims(history.x, self.model.dims)

    def _known(self, history: History, first: int, end: int) -> Known:
        """As the fit had it."""
        self._check_dims(history)
        covariates = history.known.rows(slice(first, end)).covariates
        labelling, clock = self.model._labelling, self.clock(history, first, end)
        categories = labelling.categories or [None] * self.model.n_covariates
        return Known(as_fitted(covariates, labelling.covariates, categories), clock)


def _check_enough(length: int, config: EnsembleConfig) -> None:
    needed = max(3, *config.seasons[:1], *(config.lags or ()), 0)
    if length < needed:
        raise ValueError(
            f"the history is too short: x has {length} time points up to its last value, and the "
            f"model's lags and season need at least {needed}"
        )


def _end_of_data(values: Tensor) -> int:
    """Looks back no further than it must."""
    end, width = values.shape[-1], 1
    while end:
        first = max(end - width, 0)
        has_value = (~values[..., first:end].isnan()).flatten(0, -2).any(0).nonzero()
        if len(has_value):
            return first + int(has_value[-1]) + 1
        end, width = first, 4 * width
    raise ValueError("x has no observed cell: every value is NaN, so there is nothing to go on")


FORECASTERS[Dynamics] = FittedEnsemble
FORECASTERS[type(None)] = lambda _: AutoEnsemble()
