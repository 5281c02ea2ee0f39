"""One call on labelled data: from its arguments to bare ones."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from torchtfm._base.limits import check_horizon
from torchtfm._base.naming import naming
from torchtfm._base.offsets import check_offset
from torchtfm._calendar.clock import lending
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._labels.cells import bare_aggregated, bare_scenario
from torchtfm._labels.covariates import bare_covariates, shared_table
from torchtfm._labels.kinds import taken_apart
from torchtfm._labels.matching import axes_of, factor_axes, loadings_for, matched
from torchtfm._labels.targets import bare_target
from torchtfm._labels.timing import Timing
from torchtfm._model import FactorModel, ModelWithFactors, labelling_of
from torchtfm._readers.panel import Panel
from torchtfm._timeseries.seasonality.periods import Search, check_seasons


class Traits(NamedTuple):
    """What a function does with time, as declared where it is wrapped."""

    counts_steps: bool | Callable[[Call], bool] = False  # It takes one row to be one step.
    looks_ahead: bool = False  # Its `horizon` lies after the data.
    takes_table: bool = False  # Its covariates are only ever columns that all series share.
    data: str | None = None  # The argument that holds the series, if it is not the first.


class Call:
    def __init__(
        self,
        function: Callable[..., Any],
        traits: Traits,
        args: tuple[Any, ...],
        keywords: dict[str, Any],
    ) -> None:
        self._function, self._parameters = function, _signature(function).parameters
        self._traits = traits
        try:
            bound = _signature(function).bind(*args, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        self._arguments = dict(zip(bound.arguments, args, strict=False)) | keywords
        if self.given("batch_dims"):
            raise ValueError("labelled data are one series, so batch_dims must be 0")

        name, self.model = traits.data or next(iter(self._parameters)), self.given("model")
        self.data = taken_apart(self._arguments[name], name)
        if known := axes_of(self.model):
            if name == "factors" and isinstance(self.model, ModelWithFactors):
                known = factor_axes(known.modes, self.model._factor_shape)
            self.data = matched(self.data, known)
        self._arguments[name] = self.data.values
        self.timing = Timing(self.data, labelling_of(self.model).timeline)

    def run(self) -> Any:
        """The function's result on the bare values."""
        self._settle_times()
        if "covariates" in self._parameters:
            self._settle_covariates()
        if "target" in self._parameters:
            self._arguments["target"] = bare_target(self.given("target"), self.data)
        if self.given("aggregated") is not None:
            self._arguments["aggregated"] = bare_aggregated(
                self.given("aggregated"), self.data.axes
            )
        if self.given("scenario") is not None:
            self._arguments["scenario"] = bare_scenario(
                self.given("scenario"), self.data, self.coming
            )
        self._settle_series()
        clock = functools.cache(lambda: self.timing.clock(self.coming))
        with naming(self.data.times, *self.data.axes), lending(clock, self.given("offset") or 0):
            return self._function(**self._arguments)

    @functools.cached_property
    def coming(self) -> Any:
        """The times of the horizon."""
        horizon = self.given("horizon")
        if horizon is None or not self._traits.looks_ahead:
            return []
        return self.timing.following(check_horizon(horizon, self.data.values[0].numel()))

    def _settle_times(self) -> None:
        arguments, timing = self._arguments, self.timing
        if "offset" in self._parameters:
            given = arguments.get("offset")
            arguments["offset"] = timing.offset() if given is None else check_offset(given)
        if self._counts_steps():
            timing.warn_if_uneven(self._function.__name__)
        seasons = self.given("seasons")
        if self.model is None and isinstance(seasons, str) and seasons == "auto" and timing.own:
            arguments["seasons"] = Search(timing.own.likely_seasons())

    def _settle_covariates(self) -> None:
        """Those that a `Panel` carries join those given, if the model has a use for them."""
        given, known = self.given("covariates"), labelling_of(self.model).covariates
        if self._traits.takes_table:
            self._arguments["covariates"] = shared_table(given, self.data, self.coming)[0]
            return
        carried = self.data.source.covariates if isinstance(self.data.source, Panel) else None
        carried = {n: c for n, c in (carried or {}).items() if not self.model or n in (known or ())}
        if given is not None:
            given = bare_covariates(given, self.data, self.coming, known)
        if carried:
            if not isinstance(given, dict | None):
                raise TypeError("x carries covariates, so any others need their names, in a dict")
            carried = {name: one for name, one in carried.items() if name not in (given or {})}
            given = bare_covariates(carried, self.data, self.coming, known) | (given or {})
        self._arguments["covariates"] = given

    def _settle_series(self) -> None:
        takes_flag = {"allow_missing", "options"} & self._parameters.keys()
        if self.data.has_absent_series and takes_flag:
            self._arguments.setdefault("allow_missing", True)
        if isinstance(start := self.given("start"), FactorModel):
            self._arguments["start"] = loadings_for(self.data.axes, "x", start, "start")

    def _counts_steps(self) -> bool:
        counts = self._traits.counts_steps
        if counts(self) if callable(counts) else counts:
            return True
        if self.model is None and self.given("seasons") is not None:
            return bool(check_seasons(self.given("seasons"), len(self.data.times)))
        uses_past = isinstance(self.model, FeatureModel | StateSpace)
        return uses_past or bool(getattr(self.model, "seasons", ()))

    def given(self, name: str) -> Any:
        """An argument or its default. It is None if the function has no such parameter."""
        default = self._parameters[name].default if name in self._parameters else None
        return self._arguments.get(name, default)


_signature = functools.cache(inspect.signature)
