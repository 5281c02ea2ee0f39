"""The stored keys of what is pickled but has no file: predictions and sources of data."""

from __future__ import annotations

import inspect
from typing import Any

from torchtfm._forecast.ar_prediction import ARPrediction
from torchtfm._forecast.ensemble.prediction import EnsemblePrediction
from torchtfm._forecast.factor_var.prediction import FactorPrediction
from torchtfm._forecast.factor_var.var import VAR
from torchtfm._forecast.history import History
from torchtfm._forecast.tensor_ar.prediction import TensorARPrediction
from torchtfm._io.fields import ANYTHING, INTEGER, TENSOR, Codec, each, key, record
from torchtfm._io.schemas import Schema, dumped, register, restored
from torchtfm._labels.prediction import LabelledPrediction
from torchtfm._schemas.dynamics import BASIS, STATE
from torchtfm._series.source import Chunked, Sharded
from torchtfm._timeseries.regression import Residuals

_INTEGERS = each(INTEGER)
_HISTORY = record(
    History,
    values=key("values"),
    dims=key("dims", _INTEGERS),
    start=key("start", INTEGER),
    covariates=key("covariates"),
)
_VAR = record(VAR, lags=key("lags", _INTEGERS), slopes=key("slopes"), constant=key("constant"))
_MEANS, _DEVIATIONS, _SKIPPED = key("means"), key("deviations"), key("skipped", INTEGER)
# A user's array pickles itself.
_ARRAY = Codec(
    lambda array: dumped(array) if isinstance(array, Residuals) else array,
    lambda plain: restored(plain) if isinstance(plain, dict) else plain,
)


def _register(stored: type, kind: str, **fields: Codec) -> None:
    """The constructor takes each attribute, whether or not it keeps it under a private name."""
    names = inspect.signature(stored).parameters

    def build(**found: Any) -> Any:
        return stored(**{n if n in names else n.lstrip("_"): value for n, value in found.items()})

    register(stored, Schema(f"torchtfm.{kind}", record(build, **fields), has_file=False))


_register(
    EnsemblePrediction,
    "Prediction.ensemble",
    _state=key("state", STATE),
    _history=key("history", _HISTORY),
    _means=_MEANS,
    _skipped=_SKIPPED,
)
_register(
    TensorARPrediction,
    "Prediction.tensor_ar",
    _model=key("model", ANYTHING),
    _means=_MEANS,
    _skipped=_SKIPPED,
)
_register(
    FactorPrediction,
    "Prediction.factor_var",
    _means=_MEANS,
    _deviations=_DEVIATIONS,
    _var=_VAR,
    _loadings=key("loadings", each(TENSOR)),
    _root=key("root"),
    _late=key("late"),
    _noise=key("noise"),
    _unit=key("unit"),
)
_register(
    ARPrediction,
    "Prediction.ar",
    _means=_MEANS,
    _deviations=_DEVIATIONS,
    _response=key("response"),
    _basis=key("basis", BASIS),
    _unit=key("unit"),
)
_register(
    LabelledPrediction,
    "Prediction.labelled",
    _bare=key("bare", ANYTHING),
    _template=key("template", ANYTHING),
)
_register(
    Chunked,
    "Chunked",
    _array=key("array", _ARRAY),
    _memory=key("memory", INTEGER),
    _device=key("device", ANYTHING),
)
_register(Sharded, "Sharded", _local_x=key("local", ANYTHING), _group=key("group", ANYTHING))
_register(
    Residuals,
    "residuals",
    x=key("x", ANYTHING),
    mean=key("mean"),
    design=key("design"),
    slopes=key("slopes"),
)
