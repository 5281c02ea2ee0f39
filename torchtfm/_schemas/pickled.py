"""The stored keys of what is pickled but has no file: predictions and sources of data."""

from typing import Any

from torchtfm._factor.state_space.smoothed import Origin
from torchtfm._forecast.ar_prediction import ARPrediction
from torchtfm._forecast.ensemble.adjusting import Restoration
from torchtfm._forecast.ensemble.correcting import Reshaping
from torchtfm._forecast.ensemble.prediction import Apart, EnsemblePrediction
from torchtfm._forecast.ensemble.tiled_prediction import TiledPrediction
from torchtfm._forecast.factor_var.prediction import FactorPrediction
from torchtfm._forecast.factor_var.var import VAR
from torchtfm._forecast.history import History
from torchtfm._forecast.pooled_prediction import PooledPrediction
from torchtfm._forecast.restricted import RestrictedPrediction
from torchtfm._forecast.stacked import StackedPrediction
from torchtfm._forecast.state_space.prediction import StateSpacePrediction
from torchtfm._forecast.tensor_ar.prediction import TensorARPrediction
from torchtfm._forecast.totals import SummedPrediction
from torchtfm._io.fields import Codec, each, if_any, key, optional, record
from torchtfm._io.schemas import Schema, dumped, register, restored
from torchtfm._labels.prediction import LabelledPrediction
from torchtfm._schemas.dynamics import BASIS, BOX, STATE, TILES
from torchtfm._series.source import Chunked, Sharded
from torchtfm._timeseries.effects.effects import Adjustment
from torchtfm._timeseries.regression import Residuals

_DIMS = key("dims", each(int))
_HISTORY = record(
    History, "values covariates", dims=_DIMS, start=key("start", int), offsets=if_any("offsets")
)
_ADJUSTMENT = record(
    Adjustment, "effect is_closed is_unknown", is_relative=key("is_relative", bool)
)
_RESTORATION = record(Restoration, "floors is_whole", adjustment=_ADJUSTMENT)
_ENSEMBLE = {
    "_state": key("state", STATE),
    "_history": key("history", _HISTORY),
    "_steps": key("steps", each(int)),
    "_restoration": key("restoration", optional(_RESTORATION)),
    "_reshaping": key("reshaping", optional(record(Reshaping, "outputs quantiles mean"))),
    "_apart": key("apart", optional(record(Apart, "borrows has_stopped scales"))),
}
_BASIS = key("basis", BASIS)
_VAR = record(VAR, "slopes constant", lags=key("lags", each(int)))
_OF_FACTOR_VAR = "_means _deviations _loadings _root _late _noise _unit"
_OF_POOL = "_own _own_deciles _deciles _floors _is_count _shares"
# A user's array pickles itself.
_ARRAY = Codec(
    lambda array: dumped(array) if isinstance(array, Residuals) else array,
    lambda plain: restored(plain) if isinstance(plain, dict) else plain,
)


def _register(stored: type, kind: str, as_they_are: str, **fields: Codec) -> None:
    """Attributes that are stored as they are have their name as their key, less its underscore."""
    fields |= {name: key(name.lstrip("_"), object) for name in as_they_are.split()}

    def build(**attributes: Any) -> object:
        value: object = object.__new__(stored)
        vars(value).update(attributes)
        return value

    register(stored, Schema(f"torchtfm.{kind}", record(build, **fields), has_file=False))


_register(EnsemblePrediction, "Prediction.ensemble", "_means _skipped", **_ENSEMBLE)
_register(TensorARPrediction, "Prediction.tensor_ar", "_model _means _skipped")
_register(
    StateSpacePrediction,
    "Prediction.state_space",
    "_means _deviations _model _assumed",
    _origin=key("origin", record(Origin, "mean covariance volatility")),
)
_register(FactorPrediction, "Prediction.factor_var", _OF_FACTOR_VAR, _var=_VAR)
_register(ARPrediction, "Prediction.ar", "_means _deviations _response _unit", _basis=_BASIS)
_register(PooledPrediction, "Prediction.pooled", _OF_POOL)
_register(StackedPrediction, "Prediction.stacked", "_groups _places _batch_shape")
_register(
    TiledPrediction,
    "Prediction.tiled",
    "_parts _correlations",
    _tiles=TILES,
    _dims=_DIMS,
    _box=key("box", BOX),
)
_register(SummedPrediction, "Prediction.summed", "_parts _plan")
_register(RestrictedPrediction, "Prediction.restricted", "_free _low _high _is_absent")
_register(LabelledPrediction, "Prediction.labelled", "_bare _template")
_register(Chunked, "Chunked", "_memory _device", _array=key("array", _ARRAY))
_register(Sharded, "Sharded", "_local _group", _mode=if_any("mode"))
_register(Residuals, "residuals", "x mean design slopes shape dtype device")
