"""One call on labelled data: from its arguments to bare ones."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torchtfm._base.checks import check_int
from torchtfm._base.naming import naming
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.mapping import factor_shape
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._labels.covariates import covariate_table
from torchtfm._labels.kinds import taken_apart
from torchtfm._labels.matching import axes_of, factor_axes, loadings_for, matched
from torchtfm._labels.timing import Timing
from torchtfm._model import CentredModel, FactorModel
from torchtfm._timeseries.seasonality.detection import Search, check_seasons

# Functions, methods and rules that take one row to be one step after the last.
_LAGGED = frozenset(
    {"tipup", "topup", "itipup", "itopup", "whitened", "ratio", "ic", "contrast"}
    | {"fit_dynamics", "forecast", "predict", "backtest", "sample_gaps", "tensor_ar"}
)


class Call:
    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], keywords: dict[str, Any]
    ) -> None:
        self._function, self._parameters = function, _signature(function).parameters
        try:
            bound = _signature(function).bind(*args, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__name__}() {error}") from None
        self._arguments = dict(zip(bound.arguments, args, strict=False)) | keywords
        if self._given("batch_dims"):
            raise ValueError("labelled data are one series, so batch_dims must be 0")

        name, self.model = next(iter(self._parameters)), self._given("model")
        self.data = taken_apart(self._arguments[name], name)
        if known := axes_of(self.model):
            if name == "factors" and isinstance(self.model, FactorModel | CPModel):
                known = factor_axes(known.modes, factor_shape(self.model))
            self.data = matched(self.data, known)
        self._arguments[name] = self.data.values
        self.timing = Timing(self.data, _fitted_timeline(self.model))
        self.covariate_names: tuple[Any, ...] | None = None

    def run(self) -> Any:
        """The function's result on the bare values."""
        self._settle_times()
        self._settle_series()
        with naming(self.data.times, *self.data.axes):
            return self._function(**self._arguments)

    @functools.cached_property
    def coming(self) -> Any:
        """The times of the horizon."""
        horizon = self._given("horizon")
        if horizon is None or self._function.__name__ == "backtest":
            return []
        return self.timing.following(check_int(horizon, "horizon", 1))

    def _settle_times(self) -> None:
        arguments, timing = self._arguments, self.timing
        if "offset" in self._parameters and "offset" not in arguments:
            arguments["offset"] = timing.offset()
        if self._counts_steps():
            timing.warn_if_uneven(self._function.__name__)
        seasons = self._given("seasons")
        if self.model is None and isinstance(seasons, str) and seasons == "auto" and timing.own:
            arguments["seasons"] = Search(timing.own.likely_seasons())
        if self._given("covariates") is not None:
            known = self.model._labelling.covariates if isinstance(self.model, Dynamics) else None
            arguments["covariates"], self.covariate_names = covariate_table(
                arguments["covariates"], self.data, self.coming, known
            )

    def _settle_series(self) -> None:
        takes_flag = {"allow_missing", "options"} & self._parameters.keys()
        if self.data.has_absent_series and takes_flag:
            self._arguments.setdefault("allow_missing", True)
        if isinstance(start := self._given("start"), FactorModel):
            self._arguments["start"] = loadings_for(self.data.axes, "x", start, "start")

    def _counts_steps(self) -> bool:
        name = self._function.__name__.removesuffix("_rank")
        named = [name, self._given("method"), self._given("rank")]
        if _LAGGED.intersection(word for word in named if isinstance(word, str)):
            return True
        if (self.model is None and name == "impute") or (name == "cp" and self._given("lags")):
            return True
        if self.model is None and self._given("seasons") is not None:
            return bool(check_seasons(self._given("seasons"), len(self.data.times)))
        return bool(getattr(self.model, "seasons", ()))

    def _given(self, name: str) -> Any:
        default = self._parameters[name].default if name in self._parameters else None
        return self._arguments.get(name, default)


_signature = functools.cache(inspect.signature)


def _fitted_timeline(model: object) -> tuple[Any, ...] | None:
    if isinstance(model, Dynamics):
        return model._labelling.timeline
    return model._timeline if isinstance(model, CentredModel) else None
