"""Writes the types of the functions that take labelled data. `make stubs` runs this file.

A wrapper hides its function's arguments from editors, and its result depends on the kind of `x`.
"""

import inspect
import textwrap
from pathlib import Path

import torchtfm as tfm
from torchtfm._labels import functions

PATH = Path(functions.__file__).with_suffix(".pyi")
HEAD = '''"""Written by `make stubs`, from the signatures and docstrings. Do not edit."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeVar, overload

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, RankLike
from torchtfm._base.offsets import OffsetLike
from torchtfm._calendar.holidays import HolidaysLike
from torchtfm._estimation.problem import Start
from torchtfm._evaluation.result import Backtest
from torchtfm._factor.breaks.result import Breaks
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.features.fit import Target
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._factor.state_space.frequencies import Aggregated
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.uses import Quantiles
from torchtfm._factor.summary import Summary
from torchtfm._forecast.covariates import Covariates
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.summary import DynamicsSummary
from torchtfm._forecast.inputs import Lags, Nonlinear
from torchtfm._forecast.outside import Outsiders
from torchtfm._forecast.predict import Model
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.restricted import Bounds
from torchtfm._forecast.state_space.news_report import News
from torchtfm._forecast.state_space.scenario import Scenario
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.summary import TensorARSummary
from torchtfm._model import FactorModel, RankEstimate
from torchtfm._readers.panel import Panel
from torchtfm._responses.result import Responses
from torchtfm._series.source import Chunked, SeriesLike
from torchtfm._timeseries.seasonality.periods import Seasons

class Frame(Protocol):
    """A pandas frame or a `DataArray`. Neither package need be installed."""

    @property
    def loc(self) -> Any: ...
    def to_numpy(self) -> Any: ...

_Frame = TypeVar("_Frame", bound=Frame)
_Labelled = TypeVar("_Labelled", bound=Panel | Frame)
'''
SAME_KIND = "_Labelled", "_Labelled"
# The kinds of first argument and of result, where the result follows the data. None is as written.
OVERLOADS = {
    **{
        name: [(None, None), SAME_KIND]
        for name in ("transform", "reconstruct", "rolling_factors", "impute", "forecast")
    },
    "regress_out": [("ArrayLike", "Tensor"), ("Chunked", "Chunked"), SAME_KIND],
    "sample_gaps": [(None, None), ("Panel", "tuple[Panel, ...]"), ("_Frame", "_Frame")],
    "predict": [
        (None, None),
        ("Panel", "Prediction[Panel, tuple[Panel, ...]]"),
        ("_Frame", "Prediction[_Frame]"),
    ],
}


BY_MODEL = {
    "summary": [
        ("FactorModel | CPModel", "Summary"),
        ("TensorAR", "TensorARSummary"),
        ("Dynamics", "DynamicsSummary"),
    ],
    "standard_errors": [("FactorModel", "StandardErrors"), ("TensorAR", "CoefficientErrors")],
}


def definition(name, first=None, result=None, model=None):
    function = getattr(tfm, name)
    signature, parts = inspect.signature(function), []
    for index, parameter in enumerate(signature.parameters.values()):
        kind = first if first and not index else parameter.annotation
        kind = model if model and parameter.name == "model" else kind
        is_series = (name, parameter.name) == ("fit_features", "target")
        is_data = parameter.name == "x" and name not in OVERLOADS
        if is_data or parameter.name in ("covariates", "scenario", "old", "new") or is_series:
            kind = f"Panel | Frame | {kind}"
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in parts:
            parts.append("*")
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        parts.append(f"{parameter.name}: {kind}{default}")
    text = textwrap.indent(f'"""{inspect.getdoc(function)}\n"""'.replace("\\", "\\\\"), "    ")
    return f"def {name}({', '.join(parts)}) -> {result or signature.return_annotation}:\n{text}\n"


def stubs():
    parts = [HEAD, f"__all__ = {sorted(functions.__all__)}\n"]
    for name in sorted(functions.__all__):
        if name in OVERLOADS:
            parts += [f"@overload\n{definition(name, *kinds)}" for kinds in OVERLOADS[name]]
        elif name in BY_MODEL:
            parts += [f"@overload\n{definition(name, None, r, m)}" for m, r in BY_MODEL[name]]
        else:
            parts.append(definition(name))
    return "\n".join(parts)


if __name__ == "__main__":
    PATH.write_text(stubs(), encoding="utf-8")
