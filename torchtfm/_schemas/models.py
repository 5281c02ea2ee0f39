"""The stored keys of the models that are public dataclasses."""

from typing import Any

from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.features.model import FeatureModel
from torchtfm._factor.features.preparation import Preparation
from torchtfm._factor.inference.standard_errors import StandardErrors
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._forecast.tensor_ar.errors import CoefficientErrors
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._io.fields import Codec, Plain, each, if_any, key, numbered, optional, record
from torchtfm._io.labels import decoded
from torchtfm._io.schemas import Schema, register
from torchtfm._model import FactorModel, Labelling, RankEstimate
from torchtfm._schemas import checks

CENTRED = {
    "mean": key("mean"),
    "scale": if_any("scale"),
    "cycles": numbered("cycles"),
    "converged": key("converged", bool),
    "n_iter": key("n_iter", int),
    "modes": key("modes", object),
    "labels": key("labels", object),
    "_timeline": key("timeline", object),
    "_periods": key("periods", each(float)),
    "_settings": Codec(
        lambda pairs: {"settings": dict(pairs)} if pairs else {},
        lambda plain: tuple(
            (name, decoded(one)) for name, one in plain.get("settings", {}).items()
        ),
    ),
}
_EVIDENCE = record(
    dict,
    rank=key("rank", each(int)),
    rule=key("rule", str),
    thresholds=key("thresholds", optional(each(float))),
    path=key("path", each(each(int))),
)
_SPECTRA, _VOTES = numbered("spectra"), numbered("votes")


def _dump_evidence(evidence: RankEstimate | None) -> Plain:
    """Its tensors stand beside those of the model."""
    if evidence is None:
        return {"rank_estimate": None}
    tensors = _SPECTRA.dump(evidence.spectra) | _VOTES.dump(evidence.votes or ())
    return {"rank_estimate": _EVIDENCE.dump(evidence), **tensors}


def _load_evidence(plain: Plain) -> RankEstimate | None:
    if plain.get("rank_estimate") is None:  # A `CPModel` had no such key before version 5.
        return None
    tensors = {"spectra": _SPECTRA.load(plain), "votes": _VOTES.load(plain) or None}
    return RankEstimate(**_EVIDENCE.load(plain["rank_estimate"]), **tensors)


def _by_lag(prefix: str) -> Codec:
    """A matrix for each lag p and mode k, under the name `prefixp_k`."""

    def dump(coefficients: Any) -> Plain:
        plain = {"lags": len(coefficients)}
        for lag, matrices in enumerate(coefficients, 1):
            plain |= numbered(f"{prefix}{lag}").dump(matrices)
        return plain

    def load(plain: Plain) -> Any:
        if plain["lags"] != sum(name.startswith(prefix) and name.endswith("_0") for name in plain):
            raise ValueError(f"it does not hold the {plain['lags']} lags that it names")
        return tuple(numbered(f"{prefix}{lag + 1}").load(plain) for lag in range(plain["lags"]))

    return Codec(dump, load)


_FACTOR_MODEL = record(
    FactorModel,
    **CENTRED,
    loadings=numbered("loadings"),
    eigenvalues=numbered("eigenvalues"),
    method=key("method", str),
    cycle=key("cycle", int),
    rank_estimate=Codec(_dump_evidence, _load_evidence),
)
_CP = record(
    CPModel,
    **CENTRED,
    loadings=numbered("loadings"),
    lags=key("lags", int),
    rank_estimate=Codec(_dump_evidence, _load_evidence),
)
_TENSOR_AR = record(
    TensorAR,
    **CENTRED,
    coefficients=_by_lag("lag"),
    method=key("method", str),
    spectral_radius=key("spectral_radius", float),
    noise_scale=key("noise_scale"),
    noise_correlations=numbered("correlations"),
    series_correlations=if_any("series_correlations"),
    n_times=if_any("n_times"),
    bic=Codec(lambda values: {"bic": list(values)}, lambda plain: tuple(plain.get("bic", ()))),
)
_COEFFICIENT_ERRORS = record(
    CoefficientErrors,
    model=_TENSOR_AR,
    coefficients=_by_lag("errors"),
    degrees_of_freedom=key("degrees_of_freedom", int),
)
_ERRORS = record(
    StandardErrors,
    model=_FACTOR_MODEL,
    loadings=numbered("errors"),
    degrees_of_freedom=key("degrees_of_freedom", int),
)
_MAIN_EFFECTS = record(
    MainEffects,
    "level level_errors factors",
    model=_FACTOR_MODEL,
    effects=numbered("effects"),
    effect_errors=numbered("errors"),
    times=key("times", object),
    _shares=key("shares", each(float)),
)
_PREPARATION = "is_differenced centre inverse_scale persistence loadings precision"
_FEATURES = record(
    FeatureModel,
    names=key("names", each(str)),
    gains=key("gains", each(float)),
    horizon=key("horizon", optional(int)),
    dims=key("dims", each(int)),
    _preparation=record(Preparation, _PREPARATION),
    _spans=key("spans", each(int)),
    _weights=key("weights"),
    _labelling=record(Labelling, modes=key("modes", object), labels=key("labels", object)),
)

register(FactorModel, Schema("torchtfm.FactorModel", _FACTOR_MODEL, checks.check_factor_model))
register(CPModel, Schema("torchtfm.CPModel", _CP, checks.check_cp))
register(FeatureModel, Schema("torchtfm.FeatureModel", _FEATURES, checks.check_features))
register(TensorAR, Schema("torchtfm.TensorAR", _TENSOR_AR, checks.check_tensor_ar))
register(StandardErrors, Schema("torchtfm.StandardErrors", _ERRORS, checks.check_standard_errors))
register(
    CoefficientErrors,
    Schema("torchtfm.CoefficientErrors", _COEFFICIENT_ERRORS, checks.check_coefficient_errors),
)
register(MainEffects, Schema("torchtfm.MainEffects", _MAIN_EFFECTS, checks.check_main_effects))
