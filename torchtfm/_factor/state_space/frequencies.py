"""The `aggregated` argument: which rows are slow, how often they are seen, and their weights."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.checks import ArrayLike, listing
from torchtfm._base.naming import row_name, series_name, time_name
from torchtfm._base.warning import DataWarning, warn
from torchtfm._calendar.clock import lent_clock

Aggregated: TypeAlias = Mapping[Any, str | Sequence[float] | ArrayLike] | None

_KINDS = "growth", "mean", "sum"
_LEAST_SHARE = 0.2  # Of the steps between a row's values that are one period long.
_LEAST_STEPS = 5  # Before a row that is not named is taken to be slow.
_MONTH = 28, 31.5  # Days.


class Pattern(NamedTuple):
    """The steps from each value of a row's series to its next."""

    row: int
    dims: tuple[int, ...]
    series: NDArray[Any]  # For each step: which of the row's series,
    ends: NDArray[Any]  # the later time,
    lengths: NDArray[Any]  # and how long it is.

    @classmethod
    def of(cls, is_seen: NDArray[np.bool_], row: int) -> Pattern:
        series, times = np.nonzero(is_seen[..., row].reshape(len(is_seen), -1).T)
        follows = np.diff(series) == 0
        steps = series[1:][follows], times[1:][follows], np.diff(times)[follows]
        return cls(row, is_seen.shape[1:], *steps)

    @property
    def name(self) -> object:
        return row_name(len(self.dims) - 1, (self.row,))

    @property
    def period(self) -> int:
        """0 if there is no regular one."""
        period = int(np.gcd.reduce(self.lengths))
        usual = np.bincount(self.lengths).argmax() if period else 0
        is_regular = period > 1 and np.mean(self.lengths == period) >= _LEAST_SHARE
        return period if is_regular or usual == period else 0

    def astray(self, period: int) -> str:
        """The first step that is no whole number of periods."""
        if not len(places := np.flatnonzero(self.lengths % period)):
            return ""
        series, end, length = (int(one[places[0]]) for one in self[2:])
        index = *map(int, np.unravel_index(series, self.dims[:-1])), self.row
        return (
            f"series {series_name(index)} has values at {time_name((end - length,))} and "
            f"{time_name((end,))}, which are {length} apart"
        )

    def irregularity(self) -> str:
        usual = int(np.bincount(self.lengths).argmax())
        return f"its values are mostly {usual} times apart, but {self.astray(usual)}"


class Frequencies(NamedTuple):
    """By the place of each slow row in the last mode."""

    weights: dict[int, tuple[float, ...]]  # On this time and earlier ones.
    periods: dict[int, int]  # 1 where the weights were given for a row with no pattern.


def check_aggregated(aggregated: object, is_seen: Tensor) -> Frequencies:
    """The periods are read from the pattern of the cells seen."""
    if not isinstance(aggregated, Mapping | None):
        raise TypeError(
            f'aggregated must be a dict, such as {{"gdp": "growth"}}, but is {aggregated!r}'
        )
    found, seen = Frequencies({}, {}), is_seen.numpy(force=True)
    for key, given in (aggregated or {}).items():
        pattern = Pattern.of(seen, _place(key, seen.shape[-1]))
        if pattern.row in found.weights:
            raise ValueError(f"aggregated names the row {pattern.name} twice")
        found.weights[pattern.row] = _weights(given, pattern)
        found.periods[pattern.row] = pattern.period or 1
        _warn_if_early(pattern, pattern.period)
    _warn_of_unnamed(seen, found)
    return found


def check_periods(periods: Mapping[int, int], is_seen: Tensor) -> None:
    """Later data must keep to the periods of the fit."""
    if not periods:
        return
    seen = is_seen.numpy(force=True)
    for row, period in periods.items():
        pattern = Pattern.of(seen, row)
        if astray := pattern.astray(period):
            raise ValueError(
                f"the model has the row {pattern.name} as seen every {period} times, but {astray}; "
                "keep each value at the last time of its period, and NaN at the others"
            )
        _warn_if_early(pattern, period)


def _place(key: object, size: int) -> int:
    if isinstance(key, bool) or not isinstance(key, int | np.integer):
        raise ValueError(
            f"aggregated names {key!r}, but x has no labels; name a row of its last mode by its "
            f"place, from 0 to {size - 1}"
        )
    if not -size <= key < size:
        raise ValueError(f"aggregated names the row {key}, but the last mode has {size} rows")
    return int(key) % size


def _weights(given: object, pattern: Pattern) -> tuple[float, ...]:
    if not isinstance(given, str):
        weights = _numbers(given, pattern)
        if len(pattern.lengths) and not pattern.period:
            warn(
                DataWarning,
                f"the row {pattern.name} has no regular pattern, and its weights count back from "
                f"each value: {pattern.irregularity()}",
            )
        return weights
    if given not in _KINDS:
        raise _no_weights(given, pattern)
    period = _period(pattern)
    if given == "growth":  # Of the period's mean level (Mariano and Murasawa, 2003).
        return tuple(min(n, 2 * period - n) / period for n in range(1, 2 * period))
    return (1 / period if given == "mean" else 1.0,) * period


def _period(pattern: Pattern) -> int:
    if pattern.period > 1:
        return pattern.period
    cause = "no series in it has two values"
    if pattern.period:
        cause = "it has values at consecutive times"
    elif len(pattern.lengths):
        cause = pattern.irregularity()
    raise ValueError(
        f"the row {pattern.name} in aggregated has no regular pattern of a slower series: {cause}; "
        "keep each value at the last time of its period and NaN at the others, or give its weights"
    )


def _numbers(given: Any, pattern: Pattern) -> tuple[float, ...]:
    try:
        weights = tuple(map(float, given.tolist() if hasattr(given, "tolist") else given))
    except (TypeError, ValueError):
        raise _no_weights(given, pattern) from None
    if not (any(weights) and all(map(math.isfinite, weights))):
        raise _no_weights(given, pattern)
    return weights


def _no_weights(given: object, pattern: Pattern) -> ValueError:
    return ValueError(
        f"aggregated must give the row {pattern.name} one of {listing(list(map(repr, _KINDS)))}, "
        f"or a list of finite weights that are not all zero, but gives {given!r}"
    )


def _warn_if_early(pattern: Pattern, period: int) -> None:
    """Many sources date a quarter by its first day."""
    clock = lent_clock() if period in (3, 6, 12) and len(pattern.ends) else None
    if clock and _MONTH[0] < clock.days_per_step < _MONTH[1]:
        months = clock.shown.astype("M8[M]").astype(np.int64)
        ends = pattern.ends[pattern.ends < len(months)]
        if len(ends) and not (months[ends] % period).any():
            warn(
                DataWarning,
                f"the row {pattern.name} has its values in the first month of each {period}, as at "
                f"{time_name((int(ends[0]),))}, and is taken to cover the months up to each; if "
                "they begin its periods, read it with from_frame(mixed_frequency=True)",
            )


def _warn_of_unnamed(seen: NDArray[np.bool_], named: Frequencies) -> None:
    is_fast = (seen[1:] & seen[:-1]).reshape(-1, seen.shape[-1]).any(0)
    patterns = (Pattern.of(seen, row) for row in np.flatnonzero(~is_fast).tolist())
    slow = [
        f"{one.name} every {one.period}"
        for one in patterns
        if one.row not in named.weights and len(one.lengths) >= _LEAST_STEPS and one.period > 1
    ]
    if slow:
        warn(
            DataWarning,
            f"some rows are seen only every few times, and each value is taken to be of its own "
            f'time alone: {listing(slow, 8)}; name them in aggregated, with "growth", "mean" or '
            '"sum", or with [1] if that is so',
        )
