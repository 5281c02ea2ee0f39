"""What is known in advance: the covariates and the clock."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._calendar.clock import Clock
from torchtfm._series.tiles import Rows, cut


class Covariate(NamedTuple):
    values: Tensor  # (d_1 or 1, ..., d_K or 1, times), with NaN in the gaps.
    name: Any = None  # None for a column of a table, which is known by its place.
    categories: tuple[Any, ...] | None = None  # If there are any, the values are places among them.

    def title(self, place: int) -> str:
        return f"covariate {place if self.name is None else self.name!r}"


class Known(NamedTuple):
    covariates: tuple[Covariate, ...] = ()
    clock: Clock | None = None

    def rows(self, index: slice | NDArray[np.int64]) -> Known:
        def at(values: Tensor) -> Tensor:
            return values[..., index if isinstance(index, slice) else sent(index, values)]

        covariates = tuple(one._replace(values=at(one.values)) for one in self.covariates)
        return Known(covariates, self.clock and self.clock.rows(index))

    def within(self, rows: Rows) -> Known:
        """For these rows of each mode."""
        values = (cut(one.values, rows, -len(rows) - 1) for one in self.covariates)
        return self.holding(values)

    def holding(self, values: Iterable[Tensor]) -> Known:
        pairs = zip(self.covariates, values, strict=True)
        return self._replace(covariates=tuple(one._replace(values=own) for one, own in pairs))

    def of_windows(self, places: NDArray[np.int64]) -> Known:
        """Of a batch, whose axis leads the covariates and the clock."""
        chosen = (
            one._replace(values=one.values[sent(places, one.values)]) for one in self.covariates
        )
        clock = self.clock
        clock = clock and clock._replace(shown=clock.shown[places], shifts=clock.shifts[places])
        return Known(tuple(chosen), clock)
