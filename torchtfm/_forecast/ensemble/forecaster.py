"""The ensemble as a `Forecaster`, fitted or yet to be."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_finite
from torchtfm._base.context import computing_on
from torchtfm._base.naming import naming_among
from torchtfm._base.offsets import Offset, batch_offsets
from torchtfm._base.warning import Abridged
from torchtfm._calendar.clock import LocalGrid
from torchtfm._estimation.census import Census
from torchtfm._estimation.in_memory import check_no_offset, in_memory
from torchtfm._forecast.covariates import as_fitted, known_from, on_device
from torchtfm._forecast.ensemble.adjusting import on_local_clock
from torchtfm._forecast.ensemble.dynamics import Dynamics, TiledDynamics
from torchtfm._forecast.ensemble.fit import Settings, fit_dynamics, fit_ensemble
from torchtfm._forecast.ensemble.prediction import EnsemblePrediction
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.ensemble.steps import Place, predicted
from torchtfm._forecast.ensemble.tiled_prediction import TiledPrediction
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.ensemble.vetting import known_events
from torchtfm._forecast.ensemble.windows import groups_of
from torchtfm._forecast.forecaster import FORECASTERS, Forecaster, Request
from torchtfm._forecast.history import History
from torchtfm._forecast.inputs import Lags, Nonlinear, check_dims
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.stacked import StackedPrediction
from torchtfm._forecast.tile_histories import history_within, tile_histories
from torchtfm._series.holding import Holding
from torchtfm._series.source import Chunked, SeriesLike, Sharded, is_sharded_by_rows
from torchtfm._series.tiles import Box, whole_box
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
        return FittedEnsemble(
            fit_ensemble(Holding.of(history.x), history.known, settings, progress)
        )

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
        return 2 * self._screened_length  # The last rows may be empty.

    @property
    def _screened_length(self) -> int:
        return max(state.screened_length for state in self.model._held)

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
        by_tile = (state.effects for state in self.model._held)
        has_phase = bool(self.model.seasons) or any(e and CALENDAR in e.sources for e in by_tile)
        shape = getattr(x, "shape", ())[: -len(self.model.dims) - 1] if self.is_batch(x) else ()
        return batch_offsets(offset, shape, has_phase)

    def predict_from(self, x: SeriesLike, request: Request) -> Prediction:
        if is_sharded_by_rows(x):
            return self._predict_own_rows(Holding.of(x, ("predict", *request[:2])), request)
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
        fitted = fit_ensemble(Holding.of(history.x), known, settings, progress)
        timeline = self.timeline if history.known.clock is None else None
        return FittedEnsemble(fitted._labelled(fitted._labelling._replace(timeline=timeline)))

    def predict(self, history: History, horizon: int) -> Prediction:
        self._check_dims(history)
        end = _end_of_data(history.values)
        _check_enough(end, self.model._state.config)
        if not isinstance(self.model, TiledDynamics):
            return self._predict_tile(history, end, horizon)
        first = max(end - self._screened_length, 0)
        recent = history.last(history.length - first)
        if history.offsets is None and recent.values.isinf().any():
            check_finite(history.x, "x", allow_nan=True)
        recent = dataclasses.replace(recent, skipped=history.skipped + first)
        parts = enumerate(history_within(recent, tile) for tile in self.model._tiles)
        return self._joined(parts, end - first, horizon, whole_box(history.dims))

    def _predict_own_rows(self, panel: Holding, request: Request) -> Prediction:
        """Each process forecasts the tiles that hold some of its rows."""
        peers, (length, *_), tiles = panel.peers, panel.shape, self.model._tiles
        shares = [
            [index for index, tile in enumerate(tiles) if tile.overlaps(panel.box(process))]
            for process in range(peers.count)
        ]
        with peers.together():
            check_dims(torch.empty(panel.shape, device="meta"), self.model.dims)
            need = f"reach the end of the horizon, {request.horizon} after its {length}"
            known = known_from(request.covariates, panel.like, length + request.horizon, need)
        (reach,) = max(peers.gather_integers([self._screened_length]))
        end = Census.of(panel, max(length - 2 * reach, 0)).end
        _check_enough(end, self.model._state.config)
        first = max(end - reach, 0)
        histories = tile_histories(panel, known, [[tiles[i] for i in one] for one in shares], first)
        start = int(request.offset) + first
        placed = (dataclasses.replace(one, start=start, skipped=first) for one in histories)
        with peers.together(), torch.no_grad(), computing_on(panel.like.device):
            parts = zip(shares[peers.index], placed, strict=True)
            return self._joined(parts, end - first, request.horizon, panel.box(peers.index))

    def _joined(
        self, parts: Iterable[tuple[int, History]], end: int, horizon: int, box: Box
    ) -> Prediction:
        model, tiles, found = self.model, [], []
        with Abridged():
            for index, history in parts:
                tiles.append(model._tiles[index])
                with naming_among(tiles[-1].rows):
                    found.append(
                        FittedEnsemble(model._part(index))._predict_tile(history, end, horizon)
                    )
        correlations = model._correlations if isinstance(model, TiledDynamics) else None
        return TiledPrediction(tuple(found), tuple(tiles), model.dims, box, correlations)

    def by_tiles(
        self, work: Callable[[FittedEnsemble, History], Tensor], history: History
    ) -> Tensor:
        """(series, T), from that of each tile's own model and history."""
        self._check_dims(history)
        whole = history.values.new_empty(history.length, *history.dims)
        for index, tile in enumerate(self.model._tiles):
            found = work(FittedEnsemble(self.model._part(index)), history_within(history, tile))
            tile.paste(found.T.unflatten(1, tile.dims), whole)
        return whole.flatten(1).T

    def _predict_tile(self, history: History, end: int, horizon: int) -> EnsemblePrediction:
        """`end` follows the whole panel's last value."""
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
        if not self.model._state.config.is_robust:
            return history
        return history.with_values(self.by_tiles(FittedEnsemble._cleaned_tile, history))

    def _cleaned_tile(self, history: History) -> Tensor:
        state, values = self.model._state, history.values.contiguous()
        known = self._known(history, 0, history.length)
        holidays = state.effects and state.effects.holidays
        with computing_on(values.device):
            events = list(known_events(dataclasses.replace(history, known=known), holidays))
            found = fit_screen(
                values, history.dims, self.model.seasons, known.clock, events, is_for_fills=True
            )[1]
            lines = interpolated(values, ~(values.isnan() | found.is_wild))
        return lines.where(found.is_wild, values)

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
