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


Seasons: TypeAlias = Literal["auto"] | int | Sequence[int] | Search


def check_seasons(seasons: object, length: int) -> tuple[int, ...] | Search:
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
    periods = sorted({check_int(period, "each period in seasons", 1) for period in named} - {1})
    if periods and periods[-1] > length:
        raise ValueError(
            f"a season of {periods[-1]} steps is longer than the data, which have {length} time "
            "points; time is the first axis"
        )
    return tuple(periods)
