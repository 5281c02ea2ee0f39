"""The one table of former names, through which the pickles of earlier releases open.

A pickle names each class and function by its module. Public names now pickle as `torchtfm.X`, so
this table never grows when code moves.
"""

import collections
import functools
import sys
import types
from collections.abc import Mapping
from typing import Any

import torch

from torchtfm._io.fields import Plain
from torchtfm._io.pickling import UNVERSIONED
from torchtfm._timeseries.regression import Residuals

# For each package, the modules in it that a release's pickles name.
_FORMER_MODULES = {
    "": "_apply _fit _linalg _model _rotation _storage",
    "_autoregression": "model prediction",
    "_cp": "estimation model",
    "_data": "frames french panel regression simulation storage",
    "_dynamics": "bases",
    "_features": "forecasting rolling",
    "_forecasting": "dynamics ensemble history member outline prediction recipes rotation scores "
    "spread warps",
    "_linalg": "subspaces",
    "_loadings": "alternating averaging pairwise projection robust whitened",
    "_rank": "bootstrap contrast spectral validation",
    "_series": "source",
    "_use": "apply autoregression backtesting forecasting imputation rolling rotation "
    "standard_errors summary",
    "ops": "_dispatch _hot_loop",
}
# `torch.load(weights_only=True)` matches an allowed class by the name that the file gives it.
_FORMER_CLASSES = """
    _autoregression.model.TensorAR _cp.model.CPModel _data.panel.Panel _data.simulation.Simulation
    _forecasting.dynamics.Dynamics _forecasting.scores.Backtest _model.FactorModel
    _model.RankEstimate _series.source.Chunked _series.source.Sharded _use.summary.Summary
    _use.standard_errors.StandardErrors"""
# The private tuples within a pickled `Prediction`. Their fields are now the keys of its schema.
_FORMER_TUPLES = {
    "Basis": "rotation mirror",
    "Ensemble": "outlines members steps weights guide is_inert is_floored",
    "Fitted": "form start ensemble spread covariate_mean covariate_scale lowest highest",
    "Form": "dims seasons lags",
    "History": "values start covariates",
    "Member": "power has_trend has_cycles rotation polynomial variance",
    "Outline": "warp length level slope cycles effects noisiness spent",
    "Rotation": "dims bases",
    "Spread": "by_series by_step by_phase level_power usual_change quantiles",
    "Warp": "power shift level scale",
}


class _Residuals(Residuals):
    def __setstate__(self, state: Plain) -> None:
        vars(self).update(_keys(state))


def _keys(state: Plain) -> Plain:
    """Each attribute is stored under the name that it had, less its underscore."""
    return {name.lstrip("_"): value for name, value in state.items()}


def _plain(value: Any) -> Any:
    if hasattr(value, "_fields"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    return list(map(_plain, value)) if isinstance(value, tuple) else value


def _versioned(kind: str, state: Plain, version: int = 3) -> Plain:
    return {"format": f"torchtfm.{kind}", "version": version, **_keys(state)}


def _dynamics(state: Plain) -> Plain:
    labelling = state.get("labelling", {})
    return _versioned("Dynamics", {"state": state, **labelling}, 3 if labelling else 2)


def _prediction(state: Plain) -> Plain:
    if "_fitted" not in state:
        return _versioned(f"Prediction.{'labelled' if '_bare' in state else 'tensor_ar'}", state)
    fitted = _plain(state["_fitted"])
    history = {**_plain(state["_history"]), "dims": fitted["form"]["dims"]}
    return _versioned("Prediction.ensemble", {**state, "state": fitted, "_history": history})


def install(public: Mapping[str, Any]) -> None:
    """Lets each former module give any public name, and any former class."""
    UNVERSIONED[public["Dynamics"]], UNVERSIONED[public["Prediction"]] = _dynamics, _prediction
    for name in ("Chunked", "Sharded"):
        UNVERSIONED[public[name]] = functools.partial(_versioned, name)
    known = {**public, "GaussianPrediction": public["Prediction"], "_Residuals": _Residuals}

    def find(name: str) -> Any:
        if name in _FORMER_TUPLES:
            return collections.namedtuple(name, _FORMER_TUPLES[name])
        if name not in known:
            raise AttributeError(name)
        return known[name]

    for package, modules in _FORMER_MODULES.items():
        parent = f"torchtfm.{package}".rstrip(".")
        sys.modules.setdefault(parent, types.ModuleType(parent))
        for name in (f"{parent}.{module}" for module in modules.split()):
            vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = find
    paths = [f"torchtfm.{path}" for path in _FORMER_CLASSES.split()]
    torch.serialization.add_safe_globals([(find(path.split(".")[-1]), path) for path in paths])
