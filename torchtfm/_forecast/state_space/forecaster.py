"""A `StateSpace` as a `Forecaster`."""

import dataclasses
from typing import Any

from torchtfm._factor.state_space.fit import state_space
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoothed import Smoothed
from torchtfm._forecast import tuning
from torchtfm._forecast.forecaster import FORECASTERS, Forecaster
from torchtfm._forecast.history import History
from torchtfm._forecast.state_space.prediction import StateSpacePrediction
from torchtfm._forecast.state_space.scenario import Scenario, assumed_values


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpaceForecaster(Forecaster):
    model: StateSpace
    scenario: Scenario = None
    description = "a StateSpace"
    settings = ("scenario",)

    @property
    def context_length(self) -> int:
        return len(self.model.initial_covariance) + tuning.BURN_IN

    @property
    def timeline(self) -> tuple[Any, ...] | None:
        return self.model._timeline

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        model = self.model
        fitted = state_space(
            history.x,
            model.rank,
            lags=model.lags,
            aggregated=model.aggregated,
            loadings=model.structure,
            robust=model._spreads is not None,
            progress=progress,
            **dict(model._settings),
        )
        return StateSpaceForecaster(fitted)

    def predict(self, history: History, horizon: int) -> StateSpacePrediction:
        origin = Smoothed.of(history.x, self.model).origin()
        assumed = assumed_values(self.scenario, horizon, history.x)
        return StateSpacePrediction.of(self.model, origin, assumed)


FORECASTERS[StateSpace] = StateSpaceForecaster
