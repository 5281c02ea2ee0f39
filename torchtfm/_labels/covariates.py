"""Labelled covariates as bare ones, matched to `x` by time and by label."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.checks import listing
from torchtfm._base.devices import sent
from torchtfm._base.extras import is_instance, require
from torchtfm._base.naming import default_modes, mode_title
from torchtfm._base.warning import DataWarning, warn
from torchtfm._forecast.covariates import Categories, coded
from torchtfm._labels.covariate_rows import ABSENT, check_present, gaps_where_absent, rows_at
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._labels.labelled import Labelled
from torchtfm._labels.matching import matched, modes_among
from torchtfm._labels.series import wide_frame
from torchtfm._readers.panel import Panel
from torchtfm._timeseries.effects.known import Covariate

_SHARED = "covariate"  # The mode of length 1 that stands in where a covariate has none.


def bare_covariates(given: Any, data: Labelled, coming: Any, known: tuple[Any, ...] | None) -> Any:
    """For the data's times and those `coming`. `known` names a fitted model's covariates."""
    if isinstance(given, Mapping):
        return {name: _entry(name, value, data, coming) for name, value in given.items()}
    table, labels = shared_table(given, data, coming)
    if not labels:
        return table
    names = labels[0] if len(labels) == 1 else tuple(itertools.product(*labels))
    if len(names) > 1 and set(map(frozenset, labels)) == set(map(frozenset, data.axes.labels)):
        warn(
            DataWarning,
            f"covariates has the labels of x, but is read as {len(names)} columns that all series "
            'share; to give each series its own, pass a dict, as in covariates={"price": price}',
        )
    is_nameless = known is not None and len(names) == len(known) == 1 and 0 in names + known
    return table if is_nameless else dict(zip(names, table.T, strict=True))


def _entry(name: Any, value: Any, data: Labelled, coming: Any) -> Any:
    title = f"covariate {name!r}"
    if not is_labelled(value):
        return _by_position(value, data)
    numbers, categories = _as_numbers(with_a_mode(value), title)
    given = taken_apart(numbers, title)
    past = rows_at(given, data.times)
    if set(past) == {ABSENT}:
        check_present(given, data.times, past)
    rows = past + check_present(given, coming, rows_at(given, coming))
    values = _on_modes(given, data)
    if rows == list(range(rows[0], rows[0] + len(rows))) and rows[0] != ABSENT:
        values = values[rows[0] : rows[-1] + 1]
    else:
        values = gaps_where_absent(values, rows)
    return Covariate(values.movedim(0, -1), name, categories)


def _on_modes(given: Labelled, data: Labelled) -> Tensor:
    """(times, d_1 or 1, ..., d_K or 1), with the labels in the data's order."""
    (modes, labels), order = data.axes, len(data.axes.modes)
    is_nameless = given.axes.modes in ((_SHARED,), default_modes(1))
    if is_nameless and given.values.shape[1] == 1 and given.axes.labels[0][0] not in labels[-1]:
        return given.values.view(-1, *[1] * order)
    own_places = modes_among(given.axes, data.axes, given.name)
    places = sorted(own_places)
    axes = Axes(tuple(modes[k] for k in places), tuple(labels[k] for k in places))
    values, has_value = matched(given, axes, "x").values, ~data.values.isnan().all(0)
    for k, own in zip(own_places, map(set, given.axes.labels), strict=True):
        is_used = has_value.movedim(k, 0).reshape(len(labels[k]), -1).any(1).tolist()
        if lacking := [repr(n) for n in itertools.compress(labels[k], is_used) if n not in own]:
            raise ValueError(
                f"{given.name} lacks labels of mode {mode_title(modes[k])} that x has: "
                f"{listing(lacking)}; if they all share it, drop that mode"
            )
    return values.view(-1, *(len(labels[k]) if k in places else 1 for k in range(order)))


def with_a_mode(value: Any) -> Any:
    if is_instance(value, "pandas", "Series"):
        return value.to_frame(_SHARED) if value.index.nlevels == 1 else wide_frame(value)
    if is_instance(value, "xarray", "DataArray") and value.ndim == 1:
        return value.expand_dims({_SHARED: [_SHARED]}, 1)
    if isinstance(value, Panel) and not value.modes:
        lone = {"labels": ((_SHARED,),), "modes": (_SHARED,)}
        return dataclasses.replace(value, values=value.values[:, None], **lone)  # type: ignore[arg-type]
    return value


def _as_numbers(value: Any, title: str) -> tuple[Any, Categories]:
    if isinstance(value, Panel):
        return value, value.categories
    if is_instance(value, "xarray", "DataArray"):
        numbers, categories = coded(value.to_numpy(), title)
        return value.copy(deep=False, data=numbers), categories
    if all(dtype.kind != "O" for dtype in value.dtypes):
        return value, None
    is_categorical = any(is_instance(dtype, "pandas", "CategoricalDtype") for dtype in value.dtypes)
    numbers, categories = coded(value.astype(object).to_numpy(), title, is_categorical)
    return require("pandas", "a frame").DataFrame(numbers, value.index, value.columns), categories


def _by_position(values: Any, data: Labelled) -> Any:
    if data.source_rows is not None:
        raise ValueError(
            f"the rows of {data.name} are not in time order, so covariates cannot be matched "
            "to them by position; sort both, or give the covariates their times"
        )
    return values


def shared_table(covariates: Any, data: Labelled, coming: Any) -> tuple[Any, tuple[Any, ...]]:
    """(times, count) columns that all series share, and the labels of their modes if any."""
    if not is_labelled(covariates):
        return _by_position(covariates, data), ()
    given = taken_apart(covariates, "covariates")
    rows = [check_present(given, times, rows_at(given, times)) for times in (data.times, coming)]
    table = given.values.flatten(1)[sent(np.concatenate(rows), given.values, torch.int64)]
    return table, given.axes.labels
