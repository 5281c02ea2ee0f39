"""Puts a call's labels on each sort of result."""

import dataclasses
import math
from typing import Any, TypeVar

from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._evaluation.result import Backtest
from torchtfm._factor.breaks.result import Breaks
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._factor.state_space.uses import check_quantiles
from torchtfm._factor.summary import Summary
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.summary import DynamicsSummary
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.restricted import RestrictedPrediction
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.summary import TensorARSummary
from torchtfm._labels.call import Call
from torchtfm._labels.kinds import taken_apart
from torchtfm._labels.labelled import Layers
from torchtfm._labels.matching import axes_of, factor_axes, numbered_axes
from torchtfm._labels.prediction import LabelledPrediction
from torchtfm._model import CentredModel, Labelling, labelling_of

_Model = TypeVar("_Model", CentredModel, Dynamics, FeatureModel)
_Report = TypeVar(
    "_Report",
    Summary,
    DynamicsSummary,
    StandardErrors,
    TensorARSummary,
    CoefficientErrors,
    MainEffects,
)


def as_model(model: _Model, call: Call) -> _Model:
    timeline = call.timing.own if model._counts_steps else None
    own = labelling_of(model)
    return model._labelled(Labelling(*call.data.axes, timeline and tuple(timeline), *own[3:]))


def as_series(values: Tensor, call: Call) -> Any:
    return call.data.dress(values, layers=_quantiles(call))


def as_draws(draws: Tensor, call: Call) -> Any:
    return call.data.dress(draws, layers=Layers("draw", range(len(draws))))


def as_factors(factors: Tensor, call: Call) -> Any:
    """They belong to the last of the times."""
    data, layers = call.data, _quantiles(call)
    length, *rank = factors.shape[bool(layers) :]
    first, axes = len(data.times) - length, factor_axes(data.axes.modes, rank)
    if isinstance(call.model, FeatureModel):
        axes = Axes(("feature",), (call.model.names,))
    return data.dress(factors, data.times[first:] if first else None, axes, layers)


def as_reconstruction(values: Tensor, call: Call) -> Any:
    axes = axes_of(call.model) or numbered_axes(call.data.axes.modes, values.shape[1:])
    return call.data.dress(values, axes=axes)


def as_forecast(values: Tensor, call: Call) -> Any:
    return call.data.dress(values, call.coming)


def as_prediction(prediction: Prediction, call: Call) -> Prediction[Any, Any]:
    template = as_forecast(prediction.mean, call)
    if call.data.has_absent_series and not call.data.is_rearranged:
        # The series that a frame has no column for must count in no total.
        is_absent = taken_apart(template, "the forecast").values[0].isnan()
        prediction = RestrictedPrediction(prediction, -math.inf, math.inf, is_absent)
    return LabelledPrediction(prediction, template)


def as_backtest(backtest: Backtest, call: Call) -> Backtest:
    data, times = call.data, call.data.times[backtest.times[0] :]
    modes, labels = data.axes
    return dataclasses.replace(
        backtest, times=times, time_name=data.names[0], modes=modes, labels=labels
    )


def as_report(report: _Report, call: Call) -> _Report:
    if isinstance(report, DynamicsSummary):
        return report
    modes, labels = call.data.axes
    model = dataclasses.replace(report.model, modes=modes, labels=labels)
    return dataclasses.replace(report, model=model)


def as_main_effects(found: MainEffects, call: Call) -> MainEffects:
    return dataclasses.replace(as_report(found, call), times=tuple(call.data.times))


def as_breaks(breaks: Breaks, call: Call) -> Breaks:
    return breaks._labelled(call.data.times, call.data.axes.modes)


def as_test(test: KroneckerTest, call: Call) -> KroneckerTest:
    return dataclasses.replace(test, modes=call.data.axes.modes, labels=call.data.axes.labels)


def _quantiles(call: Call) -> Layers | None:
    levels = check_quantiles(call.given("quantiles"), call.model)
    return Layers("quantile", levels.tolist()) if levels is not None and levels.ndim else None
