"""Each covariate's mean effect in the data's units, for people to read."""

import dataclasses

import torch
from torch import Tensor

from torchtfm._timeseries.effects.design import Design
from torchtfm._timeseries.effects.effects import Effects

_STEP = 0.02  # Standard deviations, either side of each value.


def marginal_effects(effects: Effects, design: Design, values: Tensor) -> tuple[Tensor, ...]:
    """For each covariate, (1 or categories, series), averaged over the times of `values`.

    That is the effect of one unit more of a series' own covariate, once its lags have played out.
    A category's effect is against the mean over all times.
    """
    sources = range(len(effects.scalings))
    return tuple(_effect(effects, design, values, source).nan_to_num(0, 0, 0) for source in sources)


def _effect(effects: Effects, design: Design, values: Tensor, source: int) -> Tensor:
    given, scaling = design.raw(source), effects.scalings[source]
    categories = design.known.covariates[source].categories
    if source not in effects.sources:
        return values.new_zeros(len(categories or [0]), len(values))
    terms = (one for one in effects.terms if one.term.kind != "neighbours")
    own = effects._replace(
        terms=tuple(one for one in terms if one.term.source == source),
        closures=tuple(one for one in effects.closures if one.term.source == source),
        centre=torch.zeros_like(effects.centre),
        bound=torch.inf,
    )
    rest = own.at(design).removed(values)
    # What a closed cell would have been is not known, and is taken to be usual.
    rest = rest.where(~rest.isnan(), rest.nanmean(1, True)).masked_fill_(values.isnan(), torch.nan)

    def mean_at(setting: Tensor) -> Tensor:
        covariates = list(design.known.covariates)
        covariates[source] = covariates[source]._replace(values=setting)
        known = design.known._replace(covariates=tuple(covariates))
        return own.at(dataclasses.replace(design, known=known)).restored(rest).nanmean(1)

    if categories is not None:
        named = {v for one in own.terms for v in one.term.details}
        named |= {v for one in own.closures for v in one.term.details}
        means = {place: mean_at(torch.full_like(given, place)) for place in (*named, -1)}
        rows = [means.get(place, means[-1]) for place in range(len(categories))]
        return torch.stack(rows) - mean_at(given)
    if scaling.levels:
        low, high = (mean_at(torch.full_like(given, level)) for level in scaling.levels)
        return (high - low)[None] / (scaling.levels[1] - scaling.levels[0])
    # A zero that closes a series is no point of a slope.
    step = _STEP * scaling.unit.to(given) * ((given != 0) | (not own.closures))
    rise = mean_at(given + step) - mean_at(given - step)
    run = 2 * step.mean(-1).expand(design.dims).flatten()
    return rise[None] / run.to(rise.dtype).to(rise.device)
