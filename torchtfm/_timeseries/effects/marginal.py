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
    rest = effects.at(design).removed(values)
    # What a closed cell would have been is not known, and is taken to be usual.
    rest = rest.where(~rest.isnan(), rest.nanmean(1, True)).masked_fill_(values.isnan(), torch.nan)
    own = effects._replace(terms=tuple(t for t in effects.terms if t.term.kind != "neighbours"))
    others = effects.linear(design) - own.linear(design)
    rest = rest * others.exp() if effects.unit is None else rest

    def mean_at(source: int, setting: Tensor) -> Tensor:
        covariates = list(design.known.covariates)
        covariates[source] = covariates[source]._replace(values=setting)
        known = design.known._replace(covariates=tuple(covariates))
        return own.at(dataclasses.replace(design, known=known)).restored(rest).nanmean(1)

    def effect(source: int) -> Tensor:
        given, scaling = design.raw(source), effects.scalings[source]
        categories = design.known.covariates[source].categories
        if source not in effects.sources:
            return values.new_zeros(len(categories or [0]), len(values))
        if categories is not None:
            means = [mean_at(source, torch.full_like(given, n)) for n in range(len(categories))]
            return torch.stack(means) - mean_at(source, given)
        if scaling.levels:
            low, high = (mean_at(source, torch.full_like(given, v)) for v in scaling.levels)
            return (high - low)[None] / (scaling.levels[1] - scaling.levels[0])
        step = _STEP * scaling.unit.to(given) * ((given != 0) | (scaling.least != 0))
        rise = mean_at(source, given + step) - mean_at(source, given - step)
        return rise[None] / (2 * step.mean(-1).expand(design.dims).flatten()).to(rise.dtype).to(
            rise.device
        )

    return tuple(effect(source).nan_to_num(0, 0, 0) for source in range(len(effects.scalings)))
