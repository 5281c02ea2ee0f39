"""The public functions that take labelled data, each with the sort of result that it gives."""

import dataclasses
import functools
from typing import Any

from torchtfm._evaluation.backtest import backtest as _backtest
from torchtfm._evaluation.standard_errors import standard_errors as _standard_errors
from torchtfm._evaluation.summary import summary as _summary
from torchtfm._factor import rolling
from torchtfm._factor import transform as uses
from torchtfm._factor.breaks.find import find_breaks as _find_breaks
from torchtfm._factor.cp.estimation import cp as _cp
from torchtfm._factor.features.fit import fit_features as _fit_features
from torchtfm._factor.fit import METHODS, RULES
from torchtfm._factor.fit import fit as _fit
from torchtfm._factor.inference.kronecker import kronecker_test as _kronecker_test
from torchtfm._factor.loadings import alternating, averaging, projection, robust
from torchtfm._factor.loadings.pairwise import pairwise as _pairwise
from torchtfm._factor.loadings.whitened import whitened as _whitened
from torchtfm._factor.main_effects.fit import main_effects as _main_effects
from torchtfm._factor.rank import bootstrap, contrast, spectral, validation
from torchtfm._factor.rotation import align as _align
from torchtfm._factor.state_space.fit import state_space as _state_space
from torchtfm._forecast import predict as ahead
from torchtfm._forecast.ensemble.anomalies import anomalies as _anomalies
from torchtfm._forecast.ensemble.fit import fit_dynamics as _fit_dynamics
from torchtfm._forecast.state_space.news import news as _news
from torchtfm._forecast.state_space.news_report import News
from torchtfm._forecast.tensor_ar.fit import tensor_ar as _tensor_ar
from torchtfm._impute import impute as gaps
from torchtfm._labels import results
from torchtfm._labels.call import Call
from torchtfm._labels.kinds import is_labelled
from torchtfm._labels.matching import axes_of, loadings_for
from torchtfm._labels.responses import labelled_responses
from torchtfm._labels.vintages import labelled_news
from torchtfm._labels.wrapper import labelled
from torchtfm._model import FactorModel
from torchtfm._responses.responses import responses as _responses
from torchtfm._responses.result import Responses
from torchtfm._timeseries import regression


def _names_lags(call: Call) -> bool:
    """Whether the method or the rank rule that a call names rests on lags."""
    named = (METHODS, call.given("method")), (RULES, call.given("rank"))
    return any(isinstance(n, str) and n in known and known[n].uses_lags for known, n in named)


fit = labelled(_fit, results.as_model, counts_steps=_names_lags)
iterative_projection = labelled(projection.iterative_projection, results.as_model)
pre_averaging = labelled(averaging.pre_averaging, results.as_model)
max_ratio = labelled(averaging.max_ratio, results.as_model)
full_sum = labelled(averaging.full_sum, results.as_model)
hosvd = labelled(alternating.hosvd, results.as_model)
hooi = labelled(alternating.hooi, results.as_model)
tipup = labelled(alternating.tipup, results.as_model, counts_steps=True)
topup = labelled(alternating.topup, results.as_model, counts_steps=True)
itipup = labelled(alternating.itipup, results.as_model, counts_steps=True)
itopup = labelled(alternating.itopup, results.as_model, counts_steps=True)
whitened = labelled(_whitened, results.as_model, counts_steps=True)
huber = labelled(robust.huber, results.as_model)
truncated = labelled(robust.truncated, results.as_model)
pairwise = labelled(_pairwise, results.as_model, allow_missing=True)
cp = labelled(_cp, results.as_model, counts_steps=lambda call: bool(call.given("lags")))

main_effects = labelled(_main_effects, results.as_main_effects)
find_breaks = labelled(_find_breaks, results.as_breaks, counts_steps=True)
kronecker_test = labelled(_kronecker_test, results.as_test)

bootstrap_rank = labelled(bootstrap.bootstrap_rank)
ratio_rank = labelled(spectral.ratio_rank, counts_steps=True)
ic_rank = labelled(spectral.ic_rank, counts_steps=True)
contrast_rank = labelled(contrast.contrast_rank, counts_steps=True)
validation_rank = labelled(validation.validation_rank)

fit_features = labelled(_fit_features, results.as_model, counts_steps=True)
transform = labelled(uses.transform, results.as_factors)
rolling_factors = labelled(rolling.rolling_factors, results.as_factors, counts_steps=_names_lags)
reconstruct = labelled(uses.reconstruct, results.as_reconstruction)
explained_variance = labelled(uses.explained_variance)
summary = labelled(_summary, results.as_report)
standard_errors = labelled(_standard_errors, results.as_report)
regress_out = labelled(regression.regress_out, results.as_series, takes_table=True)
impute = labelled(gaps.impute, results.as_series, counts_steps=lambda call: call.model is None)
sample_gaps = labelled(gaps.sample_gaps, results.as_draws, counts_steps=True)

fit_dynamics = labelled(_fit_dynamics, results.as_model, counts_steps=True)
tensor_ar = labelled(_tensor_ar, results.as_model, counts_steps=True)
state_space = labelled(_state_space, results.as_model, counts_steps=True)
forecast = labelled(ahead.forecast, results.as_forecast, counts_steps=True, looks_ahead=True)
predict = labelled(ahead.predict, results.as_prediction, counts_steps=True, looks_ahead=True)
anomalies = labelled(_anomalies, results.as_series, counts_steps=True)
backtest = labelled(_backtest, results.as_backtest, counts_steps=True)


@functools.wraps(_align)
def align(model: FactorModel, reference: FactorModel) -> FactorModel:
    if isinstance(reference, FactorModel) and (axes := axes_of(model)):
        loadings = loadings_for(axes, "model", reference, "reference")
        reference = dataclasses.replace(reference, loadings=loadings)
    return _align(model, reference)


@functools.wraps(_news)
def news(old: Any, new: Any, model: Any, target: Any) -> News:
    return (labelled_news if is_labelled(old) or is_labelled(new) else _news)(
        old, new, model, target
    )


@functools.wraps(_responses)
def responses(model: Any, horizon: Any, **options: Any) -> Responses:
    return (labelled_responses if is_labelled(options.get("x")) else _responses)(
        model, horizon, **options
    )


__all__ = [
    "align",
    "news",
    "responses",
    *(name for name, value in vars().items() if hasattr(value, "__signature__")),
]
