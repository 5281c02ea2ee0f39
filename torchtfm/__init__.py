"""Factor models for tensor time series: `X_t = mean + F_t x_1 A_1 ... x_K A_K + E_t`.

Every example assumes `import torch` and `import torchtfm as tfm`.
"""

# ruff: noqa: F403, F405
import importlib as _importlib
import typing as _typing

from torchtfm import _legacy, _schemas, ops, plot, pretrained  # noqa: F401
from torchtfm._base.publishing import publish as _publish
from torchtfm._base.warning import (
    BackendWarning,
    DataWarning,
    FitWarning,
    ForecastWarning,
    OutlierWarning,
    RankWarning,
    TorchtfmWarning,
)
from torchtfm._datasets.simulation import Simulation, simulate, simulate_setting
from torchtfm._evaluation.result import Backtest
from torchtfm._factor.breaks.result import Breaks
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._factor.rotation import varimax
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.summary import Summary
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.ensemble.summary import DynamicsSummary
from torchtfm._forecast.prediction import Prediction
from torchtfm._forecast.state_space.news_report import News
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._forecast.tensor_ar.summary import TensorARSummary
from torchtfm._io.files import load, save
from torchtfm._labels.functions import *
from torchtfm._linalg.subspaces import subspace_distance
from torchtfm._model import FactorModel, RankEstimate
from torchtfm._readers.frames import from_frame
from torchtfm._readers.french import read_french
from torchtfm._readers.panel import Panel
from torchtfm._responses.connectedness import Connectedness
from torchtfm._responses.decomposition import HistoricalDecomposition
from torchtfm._responses.result import Responses
from torchtfm._series.source import Chunked, Sharded
from torchtfm.ops._dispatch import backend_info, use_backend

__version__ = "0.1.0"


if _typing.TYPE_CHECKING:  # Which would else take any misspelt name to exist.
    from torchtfm import sklearn as sklearn
else:

    def __getattr__(name: str) -> object:
        if name == "sklearn":  # It imports scikit-learn, so it waits until it is asked for.
            return _importlib.import_module(f"{__name__}.sklearn")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "BackendWarning",
    "Backtest",
    "Breaks",
    "CPModel",
    "Chunked",
    "CoefficientErrors",
    "Connectedness",
    "DataWarning",
    "Dynamics",
    "DynamicsSummary",
    "FactorModel",
    "FeatureModel",
    "FitWarning",
    "ForecastWarning",
    "HistoricalDecomposition",
    "KroneckerTest",
    "MainEffects",
    "News",
    "OutlierWarning",
    "Panel",
    "Prediction",
    "RankEstimate",
    "RankWarning",
    "Responses",
    "Sharded",
    "Simulation",
    "StandardErrors",
    "StateSpace",
    "Summary",
    "TensorAR",
    "TensorARSummary",
    "TorchtfmWarning",
    "align",
    "anomalies",
    "backend_info",
    "backtest",
    "bootstrap_rank",
    "contrast_rank",
    "cp",
    "explained_variance",
    "find_breaks",
    "fit",
    "fit_dynamics",
    "fit_features",
    "forecast",
    "from_frame",
    "full_sum",
    "hooi",
    "hosvd",
    "huber",
    "ic_rank",
    "impute",
    "iterative_projection",
    "itipup",
    "itopup",
    "kronecker_test",
    "load",
    "main_effects",
    "max_ratio",
    "news",
    "ops",
    "pairwise",
    "plot",
    "pre_averaging",
    "predict",
    "pretrained",
    "ratio_rank",
    "read_french",
    "reconstruct",
    "regress_out",
    "responses",
    "rolling_factors",
    "sample_gaps",
    "save",
    "simulate",
    "simulate_setting",
    "standard_errors",
    "state_space",
    "subspace_distance",
    "summary",
    "tensor_ar",
    "tipup",
    "topup",
    "transform",
    "truncated",
    "use_backend",
    "validation_rank",
    "varimax",
    "whitened",
]

_legacy.install(_publish(globals()))
