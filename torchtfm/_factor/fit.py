"""The front door: choosing a method and a rank rule by name."""

from __future__ import annotations

import dataclasses

import torch

from torchtfm._base.checks import RankLike, check_choice
from torchtfm._estimation.options import Options
from torchtfm._estimation.problem import Method
from torchtfm._factor.loadings import alternating, averaging, pairwise, projection, robust, whitened
from torchtfm._factor.loadings.diagnostics import warn_if_in_doubt
from torchtfm._factor.pipeline import fit_model
from torchtfm._factor.rank import bootstrap, contrast, spectral, validation
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike
from torchtfm._timeseries.seasonality.periods import Seasons

METHODS = {
    method.name: method
    for method in (
        projection.ITERATIVE_PROJECTION,
        averaging.PRE_AVERAGING,
        averaging.MAX_RATIO,
        averaging.FULL_SUM,
        alternating.HOSVD,
        alternating.HOOI,
        alternating.TIPUP,
        alternating.TOPUP,
        alternating.ITIPUP,
        alternating.ITOPUP,
        whitened.WHITENED,
        robust.HUBER,
        robust.TRUNCATED,
        pairwise.PAIRWISE,
    )
}
RULES = {
    rule.name: rule
    for rule in (
        bootstrap.BOOTSTRAP,
        spectral.RATIO,
        spectral.IC,
        contrast.CONTRAST,
        validation.VALIDATION,
    )
}
_REVIEWED = dataclasses.replace(projection.ITERATIVE_PROJECTION, review=warn_if_in_doubt)


def method_named(name: str) -> Method:
    return METHODS[check_choice(name, "method", METHODS)]


def fit(
    x: SeriesLike,
    rank: RankLike | str = "bootstrap",
    *,
    method: str = "iterative_projection",
    center: bool = True,
    standardize: bool = False,
    seasons: Seasons = (),
    allow_missing: bool = False,
    batch_dims: int = 0,
    differentiable: bool = False,
    generator: torch.Generator | None = None,
    progress: bool | None = None,
) -> FactorModel:
    """Fit `X_t = mean + F_t x_1 A_1 ... x_K A_K + E_t`. By default, by Chen and Lam's pipeline.

    The default method warns where its answer cannot be trusted; `iterative_projection` does not.

    Args:
        x: (T, d_1, ..., d_K), time first: a tensor, a NumPy array, `Chunked` or `Sharded`. Or a
            `Panel`, a wide pandas frame or a `DataArray`, whose labels the model then keeps.
        rank: An integer for all modes, one for each, or a rule: `"bootstrap"`, `"ratio"`, `"ic"`,
            `"contrast"` or `"validation"`.
        method: The name of an estimator. To change its own settings, call its own function.
        center: Subtract each series' mean over time.
        standardize: Divide each series by its standard deviation.
        seasons: A period, several, or "auto". Each series' means by phase are taken out and kept,
            so the factors are those of the departures from the season.
        allow_missing: Treat NaN as a gap, and not as an error.
        batch_dims: The number of leading axes that index separate series. Needs a given rank.
        differentiable: Let gradients reach `x`: for `hosvd`, `hooi` and `iterative_projection`.
        generator: The source of random draws. By default torch's global state.
        progress: Whether to show a progress bar. By default, for long work at a terminal.
    """
    chosen = method_named(method)
    options = Options(
        center=center,
        standardize=standardize,
        seasons=seasons,
        allow_missing=allow_missing,
        batch_dims=batch_dims,
        differentiable=differentiable,
        progress=progress,
    )
    given = RULES[check_choice(rank, "rank", RULES)] if isinstance(rank, str) else rank
    chosen = _REVIEWED if chosen is projection.ITERATIVE_PROJECTION else chosen
    return fit_model(chosen, x, given, options, generator=generator)
