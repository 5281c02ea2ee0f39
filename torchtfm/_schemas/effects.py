"""The stored keys of the effects of covariates and the calendar, and of the correction."""

from torch import Tensor

from torchtfm._calendar.holidays import Holidays
from torchtfm._forecast.correction.correction import Correction, Trust
from torchtfm._forecast.correction.network import Network
from torchtfm._io.fields import each, key, optional, record
from torchtfm._timeseries.effects.closures import Closure
from torchtfm._timeseries.effects.design import Term
from torchtfm._timeseries.effects.effects import Effects, FittedTerm
from torchtfm._timeseries.effects.scaling import Scaling

_SCALING = record(
    Scaling,
    "centre unit",
    levels=key("levels", each(float)),
    **{name: key(name, float) for name in ("lowest", "highest", "persistence", "least", "most")},
)
_TERM = record(
    Term,
    kind=key("kind", str),
    source=key("source", int),
    details=key("details", each(float)),
    period=key("period", int),
)
_FITTED_TERM = record(FittedTerm, "slopes", term=_TERM, evidence=key("evidence", float))
_HOLIDAYS = record(Holidays, region=key("region", str), days=key("days", each(int)))
EFFECTS = record(
    Effects,
    "centre",
    scalings=key("scalings", each(_SCALING)),
    holidays=key("holidays", optional(_HOLIDAYS)),
    closures=key("closures", each(record(Closure, "closes", term=_TERM))),
    terms=key("terms", each(_FITTED_TERM)),
    unit=key("unit", optional(Tensor)),
    bound=key("bound", float),
)
CORRECTION = record(
    Correction,
    "centre mixing identity",
    network=key("network", record(Network, "first first_bias second second_bias last")),
    phases=key("phases", each(int)),
    present=key("present", int),
    sources=key("sources", each(int)),
    steps=key("steps", each(int)),
    trust=key("trust", record(Trust, "shares of_mean widening quantiles")),
)
