"""Factor models for tensor time series: `X_t = mean + F_t x_1 A_1 ... x_K A_K + E_t`."""

import sys as _sys

from torchtfm import ops, plot
from torchtfm._data.frames import from_frame
from torchtfm._data.french import read_french
from torchtfm._data.panel import Panel
from torchtfm._data.regression import regress_out
from torchtfm._data.simulation import Simulation, simulate, simulate_setting
from torchtfm._data.storage import load, save
from torchtfm._fit import fit
from torchtfm._forecasting.dynamics import Dynamics
from torchtfm._forecasting.prediction import Prediction
from torchtfm._forecasting.scores import Backtest
from torchtfm._linalg.subspaces import subspace_distance
from torchtfm._loadings.alternating import hooi, hosvd, itipup, itopup, tipup, topup
from torchtfm._loadings.averaging import full_sum, max_ratio, pre_averaging
from torchtfm._loadings.pairwise import pairwise
from torchtfm._loadings.projection import iterative_projection
from torchtfm._loadings.robust import huber, truncated
from torchtfm._loadings.whitened import whitened
from torchtfm._model import FactorModel, RankEstimate
from torchtfm._rank.bootstrap import bootstrap_rank
from torchtfm._rank.contrast import contrast_rank
from torchtfm._rank.spectral import ic_rank, ratio_rank
from torchtfm._rank.validation import validation_rank
from torchtfm._series.source import Chunked, Sharded
from torchtfm._use.apply import explained_variance, reconstruct, transform
from torchtfm._use.backtesting import backtest
from torchtfm._use.forecasting import fit_dynamics, forecast, predict
from torchtfm._use.imputation import impute, sample_gaps
from torchtfm._use.rolling import rolling_factors
from torchtfm._use.rotation import align, varimax
from torchtfm.ops._dispatch import backend_info, use_backend

__version__ = "0.1.0"

# A pickle names a function by its module, so the former homes of public functions must resolve.
for _former in [
    "_apply",
    "_features",
    "_features.forecasting",
    "_features.rolling",
    "_rotation",
    "_storage",
]:
    _sys.modules[f"{__name__}.{_former}"] = _sys.modules[__name__]
del _former

__all__ = [
    "Backtest",
    "Chunked",
    "Dynamics",
    "FactorModel",
    "Panel",
    "Prediction",
    "RankEstimate",
    "Sharded",
    "Simulation",
    "align",
    "backend_info",
    "backtest",
    "bootstrap_rank",
    "contrast_rank",
    "explained_variance",
    "fit",
    "fit_dynamics",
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
    "load",
    "max_ratio",
    "ops",
    "pairwise",
    "plot",
    "pre_averaging",
    "predict",
    "ratio_rank",
    "read_french",
    "reconstruct",
    "regress_out",
    "rolling_factors",
    "sample_gaps",
    "save",
    "simulate",
    "simulate_setting",
    "subspace_distance",
    "tipup",
    "topup",
    "transform",
    "truncated",
    "use_backend",
    "validation_rank",
    "varimax",
    "whitened",
]
