"""The `covariates` argument: its forms, and the checks against `x` and against a fit."""

import decimal
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, is_missing, listing
from torchtfm._base.devices import moved, sent
from torchtfm._base.extras import is_instance
from torchtfm._calendar.clock import lent_clock
from torchtfm._timeseries.effects.known import Covariate, Known

Covariates: TypeAlias = ArrayLike | Mapping[Any, Any] | None
Categories: TypeAlias = tuple[Any, ...] | None

_NUMBER = numbers.Real | np.bool_ | decimal.Decimal


def known_from(covariates: object, like: Tensor, length: int, need: str) -> Known:
    """For the first `length` times from the start of `x`, which is `like` but for its length."""
    if isinstance(covariates, Mapping):
        given = [_named(name, values, like) for name, values in covariates.items()]
    else:
        given = [] if covariates is None else _columns(covariates, like)
    for place, one in enumerate(given):
        has = f"{one.title(place)} has" if isinstance(covariates, Mapping) else "have"
        if (count := one.values.shape[-1]) < length:
            raise ValueError(
                f"covariates must start where x does and {need}, so they need {length} time "
                f"points, but {has} {count}"
            )
    return Known(tuple(given), lent_clock()).rows(slice(length))


def known_by_window(
    covariates: object, batch_shape: Sequence[int], dims: Sequence[int], length: int, horizon: int
) -> Known:
    """Each covariate has the batch's axes, and then one of its usual forms for a window."""
    count, times = len(batch_shape), length + horizon

    def end_to_end(given: Any, title: str) -> Any:
        values = given if isinstance(given, Tensor | np.ndarray) else _array(given)
        shape = tuple(values.shape)
        modes = shape[count + 1 :] if isinstance(covariates, Mapping) else ()
        suits = not modes or len(modes) == len(dims)
        suits = suits and all(size in (1, d) for size, d in zip(modes, dims, strict=False))
        if not suits or shape[:count] != tuple(batch_shape) or shape[count : count + 1] < (times,):
            leading = ", ".join(map(str, (*batch_shape, times)))
            raise ValueError(
                f"{title} must have shape ({leading}) or ({leading}, ...), for each window's "
                f"{length} time points and its horizon, but has shape {shape}"
            )
        return values[(*[slice(None)] * count, slice(times))].reshape(-1, *shape[count + 1 :])

    if isinstance(covariates, Mapping):
        joined: Any = {n: end_to_end(one, f"covariate {n!r}") for n, one in covariates.items()}
    else:
        joined = None if covariates is None else end_to_end(covariates, "covariates")
    found = known_from(joined, torch.empty(0, *dims), math.prod(batch_shape) * times, "")
    apart = (one.values.unflatten(-1, (-1, times)).movedim(-2, 0) for one in found.covariates)
    return Known(tuple(c._replace(values=v) for c, v in zip(found.covariates, apart, strict=True)))


def on_device(known: Known, device: torch.device) -> Known:
    """Also refuses what is infinite. Only the times that are read pay for either."""
    for place, one in enumerate(known.covariates):
        if one.values.isinf().any():
            raise ValueError(
                f"covariates must be finite, or NaN for a gap, but {one.title(place)} is not"
            )
    covariates = (one._replace(values=moved(one.values, device)) for one in known.covariates)
    return known._replace(covariates=tuple(covariates))


def coded(
    values: NDArray[Any], title: str, is_categorical: bool = False
) -> tuple[NDArray[Any], Categories]:
    """Numbers as they are, and anything else as places among its categories, with NaN for none."""
    if values.dtype.kind not in "OUST":
        return values, None
    cells = values.ravel().tolist()
    try:
        distinct = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
    except TypeError:
        raise TypeError(f"{title} must hold numbers or categories, but holds lists") from None
    is_numeric = not is_categorical and all(isinstance(cell, _NUMBER) for cell in distinct)
    codes = {cell: cell if is_numeric else place for place, cell in enumerate(distinct)}
    flat = np.array([codes.get(cell, np.nan) for cell in cells], np.float64)
    return flat.reshape(values.shape), None if is_numeric else tuple(distinct)


def as_fitted(
    given: tuple[Covariate, ...], names: Sequence[Any] | None, categories: Sequence[Categories]
) -> tuple[Covariate, ...]:
    """In the order of a fit, by name where both have names, and with that fit's categories."""
    if categories and not given:
        raise ValueError(
            "the model was fitted with covariates, so pass covariates= from the start of x to "
            "the end of the horizon"
        )
    by_name = {one.name: one for one in given}
    if names and None not in by_name:
        if set(names) != set(by_name):
            raise ValueError(
                f"the model was fitted with the covariates {listing(list(map(repr, names)))}, but "
                f"is given {listing(list(map(repr, by_name)))}"
            )
        given = tuple(by_name[name] for name in names)
    if len(given) != len(categories):
        raise ValueError(
            f"the model was fitted with {len(categories)} covariates, but {len(given)} are given"
        )
    return tuple(map(_recoded, given, categories, range(len(given))))


def _recoded(covariate: Covariate, fitted: Categories, place: int) -> Covariate:
    if (fitted is None) != (covariate.categories is None):
        was, now = ("numbers", "categories") if fitted is None else ("categories", "numbers")
        raise TypeError(f"{covariate.title(place)} held {was} in the fit, but now holds {now}")
    if covariate.categories is None or fitted is None or covariate.categories == fitted:
        return covariate
    places = {name: n for n, name in enumerate(dict.fromkeys([*fitted, *covariate.categories]))}
    codes = sent(
        [*(float(places[name]) for name in covariate.categories), np.nan], covariate.values
    )
    values = codes[covariate.values.nan_to_num(-1).long()]
    return Covariate(values, covariate.name, tuple(places))


def _named(name: Any, given: Any, like: Tensor) -> Covariate:
    title, dims, categories = f"covariate {name!r}", tuple(like.shape[1:]), None
    if isinstance(given, Covariate):
        return given
    if is_instance(getattr(given, "dtype", None), "pandas", "CategoricalDtype"):
        categories = tuple(given.dtype.categories.tolist())
        codes = np.asarray(getattr(given, "cat", given).codes)
        given = np.where(codes < 0, np.nan, codes)
    elif hasattr(given, "labels") or hasattr(given, "loc"):
        raise TypeError(f"{title} has labels, but x has none to match them to; pass its .values")
    elif isinstance(given, np.ndarray | list | tuple):
        given, categories = coded(given if isinstance(given, np.ndarray) else _array(given), title)
    values = as_tensor(given, title).detach()
    shape = values.shape[1:] if values.ndim != 1 else (1,) * len(dims)
    if len(shape) != len(dims) or any(n not in (1, d) for n, d in zip(shape, dims, strict=True)):
        raise ValueError(
            f"{title} must have shape (times,) or (times, {', '.join(map(str, dims))}), with 1 for "
            f"a mode that shares it, but has shape {tuple(values.shape)}"
        )
    return Covariate(values.view(len(values), *shape).movedim(0, -1), name, categories)


def _columns(covariates: object, like: Tensor) -> list[Covariate]:
    table = as_tensor(covariates, "covariates").detach()
    if table.ndim not in (1, 2):
        raise ValueError(
            "covariates must have shape (times,) or (times, count), as all series share them, but "
            f"have shape {tuple(table.shape)}; give each series its own in a dict, as in "
            'covariates={"price": price}'
        )
    columns = table[None] if table.ndim == 1 else table.T
    return [Covariate(column[(None,) * (like.ndim - 1)]) for column in columns]


def _array(cells: Sequence[Any]) -> NDArray[Any]:
    """NumPy would turn a NaN among text into the text "nan"."""
    return np.array(cells, object)
