"""The path of `fit_dynamics`: try the members, keep those that did well, and fit them on it all."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._base.progress import Progress
from torchtfm._forecast.ensemble.calibration import Spread, learn_spread
from torchtfm._forecast.ensemble.candidates import Form, Recipe, fit_members, suitable
from torchtfm._forecast.ensemble.combination import Ensemble
from torchtfm._forecast.ensemble.deterministic import learn_outline
from torchtfm._forecast.ensemble.validation import Trial, trial_errors, weigh
from torchtfm._forecast.history import History
from torchtfm._timeseries.box_cox import learn_warp
from torchtfm._timeseries.seasonality.detection import Search, find_seasons

_WEEKS = (7, 5)
_WEEK_GAIN = 0.995
_LONGEST_YEAR = 12  # A season this short is seldom a day, and has no week.


def choose_seasons(history: History, form: Form, search: Search) -> tuple[int, ...]:
    """Those that a test finds. Two weeks are too few for it, so a week is also simply tried."""
    seen = ~history.values.isnan()
    warp = learn_warp(history.values, 1, form.dims, ())
    found = find_seasons(warp.of(history.values).nan_to_num_(0), seen, search)
    if len(found) != 1 or found[0] <= _LONGEST_YEAR:
        return found
    weeks = [(*found, n * found[0]) for n in _WEEKS if 2 * n * found[0] <= history.length]
    if found[0] in search.likely:
        weeks = [week for week in weeks if week[-1] in search.likely]
    if not weeks:
        return found
    trial = Trial.of(history, form._replace(seasons=found))
    # Errors further ahead are too few to tell a week from chance.
    trial = trial._replace(steps=trial.steps[:3], scored=trial.scored[:, :3])

    def loss(seasons: tuple[int, ...]) -> float:
        tried = form._replace(seasons=seasons)
        (errors,) = trial_errors([Recipe(1, "levels")], {1: warp}, history, tried, trial)
        return float(errors.square().sum((0, 2)).log().mean().exp())

    return min([found, *weeks], key=lambda s: loss(s) * (_WEEK_GAIN if s is found else 1))


def fit_ensemble(history: History, form: Form, bar: Progress) -> tuple[Ensemble, Spread]:
    values, (lowest, highest) = history.values, history.extremes()
    is_inert, is_signed = highest <= lowest, bool((lowest < 0).any())
    is_floored = (history.is_whole() & (lowest >= 0)) | (not is_signed)

    recipes = suitable(form, history.length - history.length // 4, is_signed)
    powers = dict.fromkeys(recipe.power for recipe in recipes)
    warps = {power: learn_warp(values, power, form.dims, form.seasons) for power in powers}
    if is_inert.any():
        history = history._replace(values=values.masked_fill(is_inert, torch.nan))

    trial, errors = Trial.of(history, form), []
    for found in trial_errors(recipes, warps, history, form, trial):
        errors.append(found)
        bar.advance(1)
    losses = torch.stack([widened(found.square()).sum((0, 2)) for found in errors])
    weights = weigh(losses, trial).float().to(values.device)
    kept, guide = _kept(recipes, losses, weights)
    blended = torch.zeros_like(errors[0])
    for index in kept:
        blended.addcmul_(errors[index], weights[index, :, None])
    del errors

    outlines, members = [], []
    for power in dict.fromkeys(recipes[index].power for index in kept):
        outlines.append(learn_outline(history, warps[power], form.dims, form.seasons))
        alike = [recipes[index] for index in kept if recipes[index].power == power]
        members += [member for member, *_ in fit_members(alike, outlines[-1], history, form)]
        bar.advance(len(alike))
    ensemble = Ensemble(
        tuple(outlines), tuple(members), trial.steps, weights[kept], guide, is_inert, is_floored
    )
    period = form.seasons[0] if form.seasons else 1
    return ensemble, learn_spread(ensemble, history, trial, blended, period)


def _kept(recipes: list[Recipe], losses: Tensor, weights: Tensor) -> tuple[list[int], int]:
    """The members with a weight, the best on the plain scale, and the guide; and its place."""
    ranking: list[int] = (losses + 1e-30).log().sum(1).argsort(stable=True).tolist()
    linear = next(index for index in ranking if recipes[index].power == 1)
    guide = next(index for index in ranking if recipes[index].basis != "series")
    kept = sorted({*weights.any(1).nonzero()[:, 0].tolist(), linear, guide})
    return kept, kept.index(guide)
