"""The stored keys of a `Dynamics`."""

from __future__ import annotations

from torchtfm._forecast.ensemble.calibration import Spread
from torchtfm._forecast.ensemble.candidates import Form
from torchtfm._forecast.ensemble.combination import Ensemble
from torchtfm._forecast.ensemble.deterministic import Outline
from torchtfm._forecast.ensemble.dynamics import Dynamics, Fitted, Labelling
from torchtfm._forecast.ensemble.seasonal_ar import Member
from torchtfm._io.fields import ANYTHING, FLAG, INTEGER, REAL, TENSOR, each, key, optional, record
from torchtfm._io.labels import LABEL_KEYS
from torchtfm._io.schemas import Schema, register
from torchtfm._schemas.checks import check_dynamics
from torchtfm._timeseries.basis.kronecker import Rotation
from torchtfm._timeseries.basis.mode import Basis
from torchtfm._timeseries.box_cox import Warp

_BOX_COX = record(
    Warp, power=key("power", REAL), shift=key("shift"), level=key("level"), scale=key("scale")
)
_TERMS = record(
    Outline,
    warp=key("warp", _BOX_COX),
    length=key("length", INTEGER),
    level=key("level"),
    slope=key("slope"),
    cycles=key("cycles", each(TENSOR)),
    effects=key("effects"),
    noisiness=key("noisiness"),
    spent=key("spent", REAL),
)
_MODE_BASIS = record(Basis, rotation=key("rotation"), mirror=key("mirror", optional(TENSOR)))
BASIS = record(Rotation, dims=key("dims", each(INTEGER)), bases=key("bases", each(_MODE_BASIS)))
_SEASONAL_AR = record(
    Member,
    power=key("power", REAL),
    has_trend=key("has_trend", FLAG),
    has_cycles=key("has_cycles", FLAG),
    rotation=key("rotation", BASIS),
    polynomial=key("polynomial"),
    variance=key("variance"),
)
_ENSEMBLE = record(
    Ensemble,
    outlines=key("outlines", each(_TERMS)),
    members=key("members", each(_SEASONAL_AR)),
    steps=key("steps", each(INTEGER)),
    weights=key("weights"),
    guide=key("guide", INTEGER),
    is_inert=key("is_inert"),
    is_floored=key("is_floored"),
)
_CALIBRATION = record(
    Spread,
    by_series=key("by_series"),
    by_step=key("by_step"),
    by_phase=key("by_phase"),
    level_power=key("level_power", REAL),
    usual_change=key("usual_change"),
    quantiles=key("quantiles"),
)
_CONFIG = record(
    Form,
    dims=key("dims", each(INTEGER)),
    seasons=key("seasons", each(INTEGER)),
    lags=key("lags", optional(each(INTEGER))),
)
FORECASTER = record(
    Fitted,
    form=key("form", _CONFIG),
    start=key("start", INTEGER),
    ensemble=key("ensemble", _ENSEMBLE),
    spread=key("spread", _CALIBRATION),
    covariate_mean=key("covariate_mean"),
    covariate_scale=key("covariate_scale"),
    lowest=key("lowest"),
    highest=key("highest"),
)
_LABELLING = record(Labelling, **{name: key(name, ANYTHING) for name in LABEL_KEYS})
_DYNAMICS = record(Dynamics, _fitted=key("state", FORECASTER), _labelling=_LABELLING)

register(Dynamics, Schema("torchtfm.Dynamics", _DYNAMICS, check_dynamics))
