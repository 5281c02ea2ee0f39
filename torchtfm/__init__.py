"""Factor models for tensor time series: `X_t = mean + F_t x_1 A_1 ... x_K A_K + E_t`."""

from torchtfm import ops
from torchtfm._apply import explained_variance, impute, reconstruct, transform
from torchtfm._data.regression import regress_out
from torchtfm._data.simulation import Simulation, simulate, simulate_setting
from torchtfm._fit import fit
from torchtfm._linalg import subspace_distance
from torchtfm._loadings.alternating import hooi, hosvd, itipup, itopup, tipup, topup
from torchtfm._loadings.averaging import full_sum, max_ratio, pre_averaging
from torchtfm._loadings.pairwise import pairwise
from torchtfm._loadings.projection import iterative_projection
from torchtfm._loadings.robust import huber, truncated
from torchtfm._model import FactorModel, RankEstimate
from torchtfm._rank.bootstrap import bootstrap_rank
from torchtfm._rank.spectral import ic_rank, ratio_rank
from torchtfm._rotation import align, varimax
from torchtfm._series.source import Chunked, Sharded
from torchtfm.ops._dispatch import backend_info, use_backend

__version__ = "0.1.0"
