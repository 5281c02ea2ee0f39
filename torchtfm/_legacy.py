"""The one table of former names, through which the pickles of earlier releases open.

A pickle names each class and function by its module. Public names now pickle as `torchtfm.X`, so
this table never grows when code moves.
"""

from __future__ import annotations

import sys
import types
from collections.abc import Mapping
from typing import Any

import torch

from torchtfm import _schemas  # noqa: F401
from torchtfm._forecast.ensemble.calibration import Spread
from torchtfm._forecast.ensemble.candidates import Form
from torchtfm._forecast.ensemble.combination import Ensemble
from torchtfm._forecast.ensemble.deterministic import Outline
from torchtfm._forecast.ensemble.dynamics import Fitted
from torchtfm._forecast.ensemble.seasonal_ar import Member
from torchtfm._forecast.history import History
from torchtfm._forecast.tensor_ar.prediction import GaussianPrediction
from torchtfm._io.pickling import UNVERSIONED
from torchtfm._labels.prediction import LabelledPrediction
from torchtfm._timeseries.basis.kronecker import Rotation
from torchtfm._timeseries.basis.mode import Basis
from torchtfm._timeseries.box_cox import Warp
from torchtfm._timeseries.regression import _Residuals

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
    "_labels": "prediction",
    "_linalg": "subspaces",
    "_loadings": "alternating averaging pairwise projection robust whitened",
    "_rank": "bootstrap contrast spectral validation",
    "_series": "source",
    "_use": "apply autoregression backtesting forecasting imputation rolling rotation "
    "standard_errors summary",
    "ops": "_dispatch _hot_loop",
}
# `torch.load(weights_only=True)` matches an allowed class by the name that the file gives it.
_FORMER_HOMES = {
    "Backtest": "_forecasting.scores",
    "CPModel": "_cp.model",
    "Chunked": "_series.source",
    "Dynamics": "_forecasting.dynamics",
    "FactorModel": "_model",
    "Panel": "_data.panel",
    "RankEstimate": "_model",
    "Sharded": "_series.source",
    "Simulation": "_data.simulation",
    "StandardErrors": "_use.standard_errors",
    "Summary": "_use.summary",
    "TensorAR": "_autoregression.model",
}
_FORMER_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(GaussianPrediction, LabelledPrediction, _Residuals, Basis, Fitted, Ensemble, History),
        *(Member, Outline, Form, Rotation, Spread, Warp),
    )
}


def _dynamics(state: dict[str, Any]) -> dict[str, Any]:
    labelling = state.get("labelling", {})
    return {
        "format": "torchtfm.Dynamics",
        "version": 2 + bool(labelling),
        "state": state,
        **labelling,
    }


def install(public: Mapping[str, Any]) -> None:
    """Lets each former module give any public name, and any former class."""
    UNVERSIONED[public["Dynamics"]] = _dynamics
    known = {**public, **_FORMER_CLASSES}

    def find(name: str) -> Any:
        if name not in known:
            raise AttributeError(name)
        return known[name]

    for package, modules in _FORMER_MODULES.items():
        parent = f"torchtfm.{package}".rstrip(".")
        sys.modules.setdefault(parent, types.ModuleType(parent))
        for name in (f"{parent}.{module}" for module in modules.split()):
            vars(sys.modules.setdefault(name, types.ModuleType(name)))["__getattr__"] = find
    torch.serialization.add_safe_globals(
        [(public[name], f"torchtfm.{home}.{name}") for name, home in _FORMER_HOMES.items()]
    )
