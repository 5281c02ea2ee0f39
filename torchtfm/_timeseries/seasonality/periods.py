"""The `seasons` argument: seasonal periods in time steps, or a request to detect them."""

import dataclasses
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
from torch import Tensor

from torchtfm._base.checks import check_int


@dataclasses.dataclass(frozen=True)
class Search:
    """What "auto" stands for. A `likely` period, such as 12 for months, needs less evidence."""

    likely: tuple[int, ...] = ()


Seasons: TypeAlias = Literal["auto"] | float | Sequence[float] | Search


def check_seasons(seasons: object, length: int) -> tuple[float, ...] | Search:
    """The periods, shortest first, unless they are yet to be found."""
    if isinstance(seasons, Search):
        return seasons
    if isinstance(seasons, str) or seasons is None:
        if seasons != "auto":
            raise ValueError(
                f"seasons must be 'auto', a period, several periods, or () for none, "
                f"but is {seasons!r}"
            )
        return Search()
    if isinstance(seasons, Tensor | np.ndarray):
        seasons = seasons.tolist()
    named = seasons if isinstance(seasons, Sequence) else [seasons]
    periods = sorted(set(map(_checked, named)) - {1})
    if periods and periods[-1] > length:
        raise ValueError(
            f"a season of {periods[-1]} steps is longer than the data, which have {length} time "
            "points; time is the first axis"
        )
    return tuple(periods)


def whole(periods: Sequence[float] | Search) -> tuple[int, ...]:
    """Those that are named, and are a whole number of steps."""
    return () if isinstance(periods, Search) else tuple(int(p) for p in periods if not p % 1)


def fractional(periods: Sequence[float] | Search) -> tuple[float, ...]:
    return () if isinstance(periods, Search) else tuple(p for p in periods if p % 1)


def _checked(period: object) -> float:
    if not isinstance(period, float | np.floating):
        return check_int(period, "each period in seasons", 1)
    if not (period == 1 or 2 <= period < np.inf):
        raise ValueError(f"each period in seasons must be at least 2 steps, but one is {period}")
    return float(period) if period % 1 else int(period)
