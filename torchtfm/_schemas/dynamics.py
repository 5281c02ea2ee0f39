"""The stored keys of a `Dynamics`."""

from torch import Tensor

from torchtfm._forecast.ensemble.calibration import IntervalCalibration
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.counts import LumpyErrors
from torchtfm._forecast.ensemble.deterministic import DeterministicTerms
from torchtfm._forecast.ensemble.dynamics import Dynamics, TiledDynamics
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._forecast.ensemble.state import EnsembleState, LifeCycles
from torchtfm._forecast.ensemble.training import EnsembleConfig
from torchtfm._forecast.ensemble.vetting import Vetting
from torchtfm._io.fields import Codec, Plain, each, key, optional, record
from torchtfm._io.labels import LABEL_KEYS
from torchtfm._io.schemas import ANY_KIND, Schema, register
from torchtfm._model import Labelling
from torchtfm._schemas.checks import check_dynamics, check_tiled
from torchtfm._schemas.effects import CORRECTION, EFFECTS
from torchtfm._series.tiles import Tile
from torchtfm._timeseries.basis.kronecker import KroneckerBasis
from torchtfm._timeseries.basis.mode import ModeBasis
from torchtfm._timeseries.box_cox import BoxCox
from torchtfm._timeseries.lumpy import Lumps
from torchtfm._timeseries.screening.norms import Norms
from torchtfm._timeseries.screening.scale import LogScale
from torchtfm._timeseries.screening.screen import Screen

_BOX_COX = record(BoxCox, "shift level scale", power=key("power", float))
_TERMS = record(
    DeterministicTerms,
    "level slope",
    box_cox=key("warp", _BOX_COX),
    length=key("length", int),
    seasonal_means=key("cycles", each(Tensor)),
    coefficients=key("effects"),
    noise_share=key("noisiness"),
    seasonal_dof=key("spent", float),
)
_MODE_BASIS = record(ModeBasis, "rotation", householder=key("mirror", optional(Tensor)))
BASIS = record(KroneckerBasis, dims=key("dims", each(int)), bases=key("bases", each(_MODE_BASIS)))
_SEASONAL_AR = record(
    dict,
    "polynomial variance",
    has_trend=key("has_trend", bool),
    has_seasonal_means=key("has_cycles", bool),
    basis=key("rotation", BASIS),
)
_COMBINATION = record(
    dict,
    "weights is_floored",
    terms=key("outlines", each(_TERMS)),
    steps=key("steps", each(int)),
    covariance_index=key("guide", int),
    is_constant=key("is_inert"),
    tilts=key("tilts", optional(Tensor)),
)


def _dump_combination(combination: Combination) -> Plain:
    """A seasonal AR names its terms by their power. Any other member names its own kind."""
    members = [
        {"power": member.terms.box_cox.power, **_SEASONAL_AR.dump(member)}
        if isinstance(member, SeasonalAR)
        else ANY_KIND.dump(member)
        for member in combination.members
    ]
    return {**_COMBINATION.dump(combination), "members": members}


def _load_combination(plain: Plain) -> Combination:
    fields = _COMBINATION.load(plain)
    by_power = {terms.box_cox.power: terms for terms in fields["terms"]}
    members = tuple(
        ANY_KIND.load(member)
        if "format" in member
        else SeasonalAR(by_power[member["power"]], **_SEASONAL_AR.load(member))
        for member in plain["members"]
    )
    return Combination(**fields, members=members)


_CALIBRATION = record(
    IntervalCalibration,
    "by_series by_step by_phase usual_change quantiles",
    level_power=key("level_power", float),
    correlations=key("correlations", optional(Tensor)),
)
_CONFIG = record(
    EnsembleConfig,
    dims=key("dims", each(int)),
    seasons=key("seasons", each(int)),
    lags=key("lags", optional(each(int))),
    fractional_seasons=key("fractional_seasons", each(float)),
    uses_calendar=key("uses_calendar", bool),
    nonlinear=key("nonlinear", object),
    is_robust=key("is_robust", bool),
)
_LUMPS = record(Lumps, "is_lumpy is_small_count excess size log_variance")
_LOG_SCALE = record(LogScale, "knee centre low usual")
_NORMS = record(Norms, "profile spread low_spread limit", scale=_LOG_SCALE)
_SCREEN = record(Screen, "shocks pause", norms=_NORMS, periods=key("periods", each(float)))
_VETTING = record(Vetting, "values is_set_aside", screen=_SCREEN, end=key("end", int))
STATE = record(
    EnsembleState,
    "covariate_mean covariate_scale lowest highest",
    config=key("form", _CONFIG),
    start=key("start", int),
    combination=key("ensemble", Codec(_dump_combination, _load_combination)),
    calibration=key("spread", _CALIBRATION),
    effects=key("effects", optional(EFFECTS)),
    marginal_effects=key("marginal_effects", each(Tensor)),
    correction=key("correction", optional(CORRECTION)),
    lives=key("lives", optional(record(LifeCycles, "borrows levels"))),
    lumpy=key("lumpy", optional(record(LumpyErrors, "doubt least_mean", lumps=_LUMPS))),
    vetting=key("vetting", optional(_VETTING)),
)
_LABELLING = record(Labelling, **{name: key(name, object) for name in LABEL_KEYS})
_DYNAMICS = record(Dynamics, _state=key("state", STATE), _labelling=_LABELLING)

register(Dynamics, Schema("torchtfm.Dynamics", _DYNAMICS, check_dynamics))

BOX = each(each(int))
TILES = key("tiles", each(record(Tile, rows=key("rows", each(each(int))), box=key("box", BOX))))
_TILED = record(
    TiledDynamics,
    _cuts=TILES,
    _states=key("states", each(optional(STATE))),
    _correlations=key("correlations"),
    _labelling=_LABELLING,
)
register(TiledDynamics, Schema("torchtfm.Dynamics.tiled", _TILED, check_tiled))
