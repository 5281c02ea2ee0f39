"""The forecasters that are tried, and how each is fitted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from torch import Tensor

from torchtfm._forecast.ensemble.deterministic import Outline
from torchtfm._forecast.ensemble.seasonal_ar import Member, beside, fit_filter
from torchtfm._forecast.history import History
from torchtfm._timeseries.basis.kronecker import Rotation, learn_rotation
from torchtfm._timeseries.har import Memory

_LEAST_CYCLES = 3  # For a memory of the same phase.
_MOST_CYCLES = 32


class Form(NamedTuple):
    """What all members of one fit share."""

    dims: tuple[int, ...]
    seasons: tuple[int, ...]
    lags: tuple[int, ...] | None


class Recipe(NamedTuple):
    power: float
    basis: Literal["series", "levels", "changes"]  # What the rotation, if any, is learnt from.
    drifts: bool = False
    has_trend: bool = False
    has_cycles: bool = True
    is_plain: bool = False  # One lag and no more.


RECIPES = (
    Recipe(1, "levels"),
    Recipe(1, "series", is_plain=True),
    Recipe(1, "series", drifts=True, is_plain=True),
    Recipe(1, "levels", drifts=True),
    Recipe(1, "changes", drifts=True, has_trend=True),
    Recipe(1, "series", drifts=True, has_trend=True),
    Recipe(1, "changes", drifts=True, has_cycles=False),
    Recipe(1, "levels", has_cycles=False),
    Recipe(0.5, "levels"),
    Recipe(0.5, "levels", drifts=True),
    Recipe(0, "changes", drifts=True, has_trend=True),
    Recipe(0, "series", drifts=True, has_trend=True),
    Recipe(0, "series", drifts=True),
    Recipe(0, "changes", drifts=True, has_cycles=False),
    Recipe(0, "series", has_cycles=False),
)


def suitable(form: Form, length: int, is_signed: bool) -> list[Recipe]:
    can_adapt = form.lags is None and bool(_remembered(form.seasons, length))
    return [
        recipe
        for recipe in RECIPES
        if (recipe.power == 1 or not is_signed)
        and (recipe.has_cycles or can_adapt)
        and (form.lags is None or not recipe.is_plain)
    ]


def fit_members(
    recipes: Sequence[Recipe], outline: Outline, history: History, form: Form
) -> Iterator[tuple[Member, Tensor, Tensor]]:
    """Each member, the departures from the outline, and the member's residuals.

    Members are fitted on as much of the history as the outline was.
    """
    departures, length = outline.departures(history), outline.length
    seen = ~history.values.isnan()
    # A bridge across a gap knows the value after it, which must not pass for a forecast.
    usable = None if seen.all() else seen & seen.roll(1, 1)
    rotations = {"series": Rotation(form.dims)}
    for recipe in recipes:
        if recipe.basis not in rotations:
            fitted = departures[:, :length]
            sample = fitted if recipe.basis == "levels" else fitted.diff()
            rotations[recipe.basis] = learn_rotation(sample, form.dims)
        rotation, parts = rotations[recipe.basis], (recipe.has_trend, recipe.has_cycles)
        rest = departures - beside(outline, history, 0, history.length, *parts)
        polynomial, variance, residuals = fit_filter(
            rotation.into(rest),
            length,
            _memories(recipe, form, length),
            rotation,
            usable,
            outline.spent / length * recipe.has_cycles,
        )
        yield Member(recipe.power, *parts, rotation, polynomial, variance), departures, residuals


def _remembered(seasons: tuple[int, ...], length: int) -> list[int]:
    return [period for period in seasons if _LEAST_CYCLES * period <= length][:2]


def _memories(recipe: Recipe, form: Form, length: int) -> list[Memory]:
    """In the order of their fitting."""
    if form.lags is not None or recipe.is_plain:
        return [Memory(1, form.lags or (1,), (), recipe.drifts)]
    longest = min(length // 4, max(8 * form.seasons[0] if form.seasons else 0, 32))
    lags = tuple(range(1, min(max(length // 10, 1), 3) + 1))
    widths = tuple(2**k for k in (2, 3, 4, 5, 7, 9, 11) if 2**k <= longest)
    recent = Memory(1, lags, widths, recipe.drifts)

    def same_phase(period: int, drifts: bool) -> Memory:
        most = min(0.6 * length / period, _MOST_CYCLES)
        return Memory(period, (), tuple(w for w in (1, 2, 4, 8, 16, 32) if w <= most), drifts)

    periods = _remembered(form.seasons, length)
    if recipe.has_cycles:
        return [recent, *(same_phase(period, False) for period in periods[:1])]
    return [same_phase(periods[-1], True), recent, *(same_phase(p, False) for p in periods[:-1])]
