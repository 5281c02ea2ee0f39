"""The stored keys of a `StateSpace`, and the check of one that is read."""

import math

from torchtfm._base.checks import check_int, per_mode
from torchtfm._factor.state_space.aggregation import window_width
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._io.fields import Codec, each, if_any, key, numbered, record
from torchtfm._io.schemas import Schema, register
from torchtfm._schemas.checks import check_centred, check_shapes
from torchtfm._schemas.models import CENTRED


def _by_row(part: Codec) -> Codec:
    """A dictionary by places, as pairs, since JSON has only text for keys."""
    return Codec(
        lambda rows: [[row, part.dump(value)] for row, value in rows.items()],
        lambda pairs: {row: part.load(value) for row, value in pairs},
    )


def _check(model: StateSpace) -> None:
    check_centred(model)
    size = math.prod(per_mode(model.rank, "rank", model.dims))
    for row in (*model.aggregated, *model._slow_periods):
        check_int(row, "each aggregated row", 0, model.dims[-1] - 1)
    modes = [*zip(model.dims, model.rank, strict=True)]
    flat = [(math.prod(model.dims), size)]
    check_shapes("loadings", model.loadings, flat if model.structure == "free" else modes)
    before = window_width(model.aggregated, model.lags) - 1
    matrices = model.coefficients, model.shock_covariance, model.initial_covariance
    check_shapes(
        "matrices", matrices, [(model.lags, size, size), (size,) * 2, (before * size,) * 2]
    )
    parts = model.noise_scale, model._spreads, model._is_fitted, model._noise_inflation
    by_series = [part for part in parts if part is not None]
    check_shapes("noise scales", by_series, [model.dims] * len(by_series))


_STATE_SPACE = record(
    StateSpace,
    "coefficients shock_covariance noise_scale initial_covariance",
    **CENTRED,
    rank=key("rank", each(int)),
    loadings=numbered("loadings"),
    aggregated=key("aggregated", _by_row(each(float))),
    log_likelihoods=key("log_likelihoods", each(float)),
    wild_times=key("wild_times", each(int)),
    _slow_periods=key("slow_periods", _by_row(Codec(int, int))),
    _spreads=if_any("spreads"),
    _is_fitted=if_any("is_fitted"),
    _noise_inflation=if_any("noise_inflation"),
    _factor_inflation=key("factor_inflation", float),
)

register(StateSpace, Schema("torchtfm.StateSpace", _STATE_SPACE, _check))
