"""The interface behind `forecast`, `predict`, `backtest` and the ensemble's members."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import any_of
from torchtfm._base.context import computing_on
from torchtfm._base.offsets import Offset, check_offset
from torchtfm._base.tracing import never_compiled
from torchtfm._calendar.clock import Clock
from torchtfm._calendar.timeline import Timeline
from torchtfm._forecast.covariates import known_from
from torchtfm._forecast.history import History
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.recent import recent
from torchtfm._series.source import SeriesLike

_CURES = {"ridge": "ridge is for a FactorModel", "scenario": "a scenario needs a StateSpace"}


class Request(NamedTuple):
    """The arguments of a user's call that are no settings of the forecaster."""

    horizon: int
    offset: Offset = 0
    covariates: object = None
    allow_missing: bool = True
    progress: bool | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Forecaster(abc.ABC):
    """A model of what happens next. A subclass is a frozen dataclass, and needs only `predict`.

    With `refit` it can be backtested and be a member of the ensemble, and with a `Schema` it can be
    saved. Every other method has a default, which a subclass may replace with a quicker one.
    """

    description: ClassVar[str] = "this model"  # For messages.
    settings: ClassVar[tuple[str, ...]] = ()  # The fields that a user's call may set.
    takes_covariates: ClassVar[bool] = False

    @abc.abstractmethod
    def predict(self, history: History, horizon: int) -> Prediction:
        """The distribution of the `horizon` time points after the history."""

    def refit(self, history: History, progress: bool | None = None) -> Forecaster:
        """One with the same settings, fitted to this history, whose start is 0."""
        raise TypeError(f"{self.description} cannot be fitted anew")

    @property
    def context_length(self) -> int:
        """The last time points that a forecast needs. More are read if memory allows."""
        return 1

    @property
    def periods(self) -> tuple[int, ...]:
        """The seasonal periods, which a backtest also gives to its baselines."""
        return ()

    @property
    def takes_negatives(self) -> bool:
        return True

    @property
    def timeline(self) -> tuple[Any, ...] | None:
        """The times of the fit, if it had any."""
        return None

    def is_batch(self, x: SeriesLike) -> bool:
        return False

    def offsets(self, x: SeriesLike, offset: object) -> Offset:
        """The user's `offset`, checked."""
        return check_offset(offset)

    def used_lags(self) -> list[int]:
        return []

    def forecast(self, history: History, horizon: int) -> Tensor:
        """(series, horizon) mean values."""
        return self.predict(history, horizon).mean.flatten(1).T

    def rolling_forecasts(self, history: History, count: int, steps: tuple[int, ...]) -> Tensor:
        """(steps, series, count): the last times, as forecast from each of `steps` before.

        The first `step - 1` columns would need an origin within the fit, and may hold anything.
        """
        found = history.values.new_zeros(len(steps), len(history.values), count)
        for done in range(count):
            past = history.first(history.length - count + done)
            ahead = self.forecast(past, min(steps[-1], count - done))
            for rows, step in zip(found, steps, strict=True):
                rows[:, done + step - 1 : done + step] = ahead[:, step - 1 : step]
        return found

    def cleaned(self, history: History) -> History:
        """With a likely value in place of each one that it takes to be wild."""
        return history

    def clock(self, history: History, first: int, end: int) -> Clock | None:
        """At those of the history's times. Bare data get their dates from the model."""
        if history.known.clock:
            return history.known.clock.rows(slice(first, end))
        rows = np.arange(first, end) + history.start
        return Timeline(*self.timeline).clock_at(rows) if self.timeline else None

    def ready_for(self, x: SeriesLike, request: Request) -> Forecaster:
        """Itself, unless it must first be fitted to the user's series."""
        return self

    def predict_from(self, x: SeriesLike, request: Request) -> Prediction:
        """`predict`, from a user's series."""
        history = self.history_of(x, request)
        with torch.no_grad(), computing_on(history.values.device):
            return self.predict(history, request.horizon)

    def history_of(self, x: SeriesLike, request: Request) -> History:
        horizon, offset = request.horizon, int(request.offset)
        end, skipped = recent(x, "predict", self.context_length, (horizon, offset))
        need = f"reach the end of the horizon, {horizon} after its {skipped + len(end)}"
        known = known_from(request.covariates, end, skipped + len(end) + horizon, need)
        history = History.of(end, offset + skipped, known.rows(slice(skipped, None)))
        return dataclasses.replace(history, skipped=skipped)

    @never_compiled
    def forecast_from(self, x: SeriesLike, request: Request) -> Tensor:
        return self.predict_from(x, request).mean

    def using(self, covariates: object, **options: Any) -> Self:
        """With the options of a user's call. It refuses those that it has no use for."""
        given = {n: v for n, v in options.items() if not (isinstance(v, str) and v == "auto")}
        refused = [n for n, v in given.items() if n not in self.settings and v is not None]
        refused += ["covariates"] * (covariates is not None and not self.takes_covariates)
        if refused:
            cure = _CURES.get(refused[0], "pass it to the fit")
            raise ValueError(f"{refused[0]} cannot be given with {self.description}; {cure}")
        changes = {n: v for n, v in given.items() if n in self.settings}
        return dataclasses.replace(self, **changes) if changes else self


# A public model enters its forecaster here, which keeps these methods off its own class.
FORECASTERS: dict[type, Callable[[Any], Forecaster]] = {}


def as_forecaster(model: object) -> Forecaster:
    if isinstance(model, Forecaster):
        return model
    for kind, forecaster in FORECASTERS.items():  # `torch.compile` cannot trace a singledispatch.
        if isinstance(model, kind):
            return forecaster(model)
    kinds = [kind for kind in FORECASTERS if kind is not type(None)]
    hint = f"; did you mean horizon={model}?" if isinstance(model, int) else ""
    raise TypeError(
        f"model must be {any_of([*(f'a {kind.__name__}' for kind in kinds), 'None'])}, but is a "
        f"{type(model).__name__}{hint}"
    )
