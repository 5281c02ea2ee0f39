"""The front door: choosing a method and a rank rule by name."""

from __future__ import annotations

import inspect

import torch

from torchtfm._base.checks import RankLike, check_choice
from torchtfm._estimation.options import Options, options_of
from torchtfm._estimation.problem import Method, Rule
from torchtfm._factor.loadings import alternating, averaging, pairwise, projection, robust, whitened
from torchtfm._factor.pipeline import fit_model
from torchtfm._factor.rank import bootstrap, contrast, spectral, validation
from torchtfm._factor.second_opinion import warn_if_bettered
from torchtfm._model import FactorModel
from torchtfm._series.source import SeriesLike
from torchtfm._timeseries.seasonality.periods import Seasons

# Each `Method` and each `Rule` in these modules can be asked for by its name.
_FAMILIES = projection, averaging, alternating, whitened, robust, pairwise
_RULE_FAMILIES = bootstrap, spectral, contrast, validation
METHODS = {v.name: v for one in _FAMILIES for v in vars(one).values() if isinstance(v, Method)}
RULES = {v.name: v for one in _RULE_FAMILIES for v in vars(one).values() if isinstance(v, Rule)}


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

    That is pre-averaging, iterative projection and the bootstrap rank rule (Chen and Lam, 2022).
    Where its answer looks doubtful, the default method tries two others, and warns if one does
    better. `iterative_projection` does neither.

    Args:
        rank: An integer for all modes, one for each, or a rule: `"bootstrap"`, `"ratio"`, `"ic"`,
            `"contrast"` or `"validation"`.
        method: The name of an estimator. To change its own settings, call its own function.

    Returns:
        A `FactorModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.fit(x, (2, 2), method="hooi")
        >>> tfm.transform(x, model).shape
        torch.Size([200, 2, 2])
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
    review = warn_if_bettered if chosen is projection.ITERATIVE_PROJECTION else None
    return fit_model(chosen, x, given, options, generator=generator, review=review)


def fit_alike(x: SeriesLike, model: FactorModel, progress: bool | None) -> FactorModel:
    """A rule chooses the rank again. Loadings of unknown origin are fitted by `hooi`."""
    method = model.method if model.method in METHODS else "hooi"
    options, seed = options_of(model, progress), torch.Generator().manual_seed(0)
    if not model._settings:
        rank = model.rank_estimate.rule if model.rank_estimate else model.rank
        return fit(x, rank, method=method, generator=seed, **options)
    estimator = next(getattr(one, method) for one in _FAMILIES if hasattr(one, method))
    draws = {"generator": seed} if "generator" in inspect.signature(estimator).parameters else {}
    refitted: FactorModel = estimator(x, model.rank, **options, **draws, **dict(model._settings))
    return refitted
