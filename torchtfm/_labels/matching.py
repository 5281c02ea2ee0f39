"""Matches data and models by their labels."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import listing
from torchtfm._base.devices import sent
from torchtfm._base.naming import default_modes, mode_title
from torchtfm._base.text import folded
from torchtfm._labels.labelled import Labelled
from torchtfm._model import FactorModel, labelling_of

_FACTOR = "_factor"
_MOST_TRIED_ORDERS = 720


def axes_of(model: object) -> Axes | None:
    modes, labels, *_ = labelling_of(model)
    if labels is None:
        return None
    return Axes(tuple(modes or default_modes(len(labels))), tuple(map(tuple, labels)))


def factor_axes(modes: Sequence[Any], rank: Sequence[int]) -> Axes:
    """CP factors have one axis, whatever the modes."""
    names = tuple(f"{mode}{_FACTOR}" for mode in modes) if len(modes) == len(rank) else ("factor",)
    return Axes(names, tuple(tuple(range(r)) for r in rank))


def numbered_axes(factor_modes: Sequence[Any], dims: Sequence[int]) -> Axes:
    """For data that come from factors, under a model with no labels."""
    modes = tuple(str(mode).removesuffix(_FACTOR) for mode in factor_modes)
    modes = modes if len(modes) == len(dims) else default_modes(len(dims))
    return Axes(modes, tuple(tuple(range(size)) for size in dims))


def matched(data: Labelled, known: Axes, owner: str = "the model") -> Labelled:
    """With the known modes and labels, in their order, and NaN for the labels that it lacks."""
    order, rows = _places(data.axes, known, data.name, owner)
    values = data.values.permute(0, *(1 + mode for mode in order))
    has_absent = data.has_absent_series
    for axis, (places, labels) in enumerate(zip(rows, known.labels, strict=True), 1):
        if places != list(range(len(labels))):
            has_absent |= len(places) < len(labels)
            shape = (*values.shape[:axis], len(labels), *values.shape[axis + 1 :])
            index = sent(places, values, torch.int64)
            whole = values.new_full(shape, torch.nan)
            whole.movedim(axis, 0)[index] = values.movedim(axis, 0)
            values = whole
    return dataclasses.replace(
        data,
        values=values.contiguous(),
        axes=known,
        has_absent_series=has_absent,
        is_rearranged=True,
    )


def loadings_for(axes: Axes, name: str, model: FactorModel, owner: str) -> tuple[Tensor, ...]:
    """The model's loadings, with their modes and rows in the order of `axes`."""
    known = axes_of(model)
    if known is None:
        return model.loadings
    order, rows = _places(axes, known, name, owner)
    return tuple(model.loadings[k][..., rows[k], :] for k in map(order.index, range(len(order))))


def modes_among(given: Axes, known: Axes, name: str) -> tuple[int, ...]:
    """Which of the known modes each given one is: by name, and else by its labels."""
    unnamed = default_modes(max(len(given.modes), len(known.modes)))

    def misfit(own: int, mode: int) -> tuple[int, int]:
        first, second = set(given.labels[own]), set(known.labels[mode])
        return len(first - second), len(second - first)

    def can_be(own: int, mode: int) -> bool:
        first, second = given.modes[own], known.modes[mode]
        return first == second or first in unnamed or second in unnamed

    own_modes = range(len(given.modes))
    tried = itertools.permutations(range(len(known.modes)), len(own_modes))
    orders = [
        o for o in itertools.islice(tried, _MOST_TRIED_ORDERS) if all(map(can_be, own_modes, o))
    ]
    if not orders:
        raise ValueError(f"{name} has the modes {given.modes}, but x has {known.modes}")
    misfits = {order: sorted(map(misfit, own_modes, order))[::-1] for order in orders}
    best = [order for order in orders if misfits[order] == min(misfits.values())]
    if len(best) > 1 and len(own_modes) < len(known.modes):
        raise ValueError(f"the labels of {name} suit several modes of x; name the modes of both")
    return best[0]


def _places(given: Axes, known: Axes, name: str, owner: str) -> tuple[list[int], list[list[int]]]:
    """For each known mode: which given mode it is, and where that one's labels belong."""
    order, rows = _mode_order(given, known, name, owner), []
    for mode, labels, own in zip(known.modes, known.labels, order, strict=True):
        place = {label: row for row, label in enumerate(labels)}
        if unknown := [label for label in given.labels[own] if label not in place]:
            alike = [one for one in labels if folded(str(one)) == folded(str(unknown[0]))]
            raise ValueError(
                f"{name} has labels in mode {mode_title(mode)} that are unknown to {owner}: "
                f"{listing(list(map(repr, unknown)))}; it has "
                f"{listing(list(map(repr, alike or labels)), 5)}"
            )
        rows.append([place[label] for label in given.labels[own]])
    return order, rows


def _mode_order(given: Axes, known: Axes, name: str, owner: str) -> list[int]:
    """By the modes' names, and where those are lacking, by their labels."""
    unnamed = default_modes(len(known.modes))

    def can_be(own: int, mode: int) -> bool:
        first, second = given.modes[own], known.modes[mode]
        return first == second or first in unnamed or second in unnamed

    def strangers(order: Sequence[int]) -> int:
        pairs = zip(order, known.labels, strict=True)
        return sum(len(set(given.labels[own]).difference(labels)) for own, labels in pairs)

    modes, orders = range(len(known.modes)), []
    if set(given.modes) == set(known.modes) and set(known.modes).isdisjoint(unnamed):
        return [given.modes.index(mode) for mode in known.modes]
    if len(given.modes) == len(known.modes):
        tried = itertools.islice(itertools.permutations(modes), _MOST_TRIED_ORDERS)
        orders = [order for order in tried if all(map(can_be, order, modes))]
    if not orders:
        raise ValueError(f"{name} has the modes {given.modes}, but {owner} has {known.modes}")
    return list(min(orders, key=strangers))
