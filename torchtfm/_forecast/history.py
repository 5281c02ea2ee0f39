"""What a forecaster is given: a stretch of a series, with its place in time."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._linalg.gaps import without
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.lumpy import is_whole

_NOTHING = Known()


@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Only a fitted ensemble is given a batch of windows, whose axis then leads every tensor."""

    values: Tensor  # (series, T) in the user's dtype, with NaN in the gaps.
    dims: tuple[int, ...]
    start: int  # The steps from the first time point of the fit.
    covariates: Tensor  # (count, T or more): the standardised columns of a model of format 2 or 3.
    known: Known = _NOTHING  # From the same start, to the end of any horizon.
    skipped: int = 0  # The rows of the user's data before these, for messages.
    offsets: Tensor | None = None  # (windows, 1, 1): the steps from `start` to each one's own.
    _memo: list[Any] = dataclasses.field(default_factory=list, init=False, repr=False)

    @classmethod
    def of(cls, x: Tensor, start: int, known: Known = _NOTHING) -> History:
        """From (T, d_1, ..., d_K)."""
        return cls(x.flatten(1).T, tuple(x.shape[1:]), start, x.new_empty(0, 0), known)

    @property
    def x(self) -> Tensor:
        return torch.unflatten(self.values.mT, -1, self.dims)

    @property
    def length(self) -> int:
        return self.values.shape[-1]

    @property
    def end(self) -> int:
        return self.start + self.length

    @property
    def starts(self) -> int | Tensor:
        return self.start if self.offsets is None else self.start + self.offsets

    @functools.cached_property
    def has_gaps(self) -> bool:
        # A sum is NaN if any term is. Should it overflow instead, the way for gaps is right too.
        return bool(self.values.detach().sum().isnan())

    def with_values(self, values: Tensor) -> History:
        return dataclasses.replace(self, values=values)

    def without(self, cells: Tensor) -> History:
        """With gaps where this mask, of the values or of their rows, is true."""
        values = without(self.values, cells)
        return self if values is self.values else self.with_values(values)

    def first(self, length: int) -> History:
        part = self.with_values(self.values[..., :length])
        if vars(self).get("has_gaps") is False:
            vars(part)["has_gaps"] = False
        return part

    def last(self, length: int) -> History:
        cut = max(self.length - length, 0)
        beside = self.covariates[..., cut:], self.known.rows(slice(cut, None)), 0, self.offsets
        return History(self.values[..., cut:], self.dims, self.start + cut, *beside)

    def windows(self, mask: Tensor | None = None) -> Iterator[tuple[tuple[int, ...], History]]:
        """The index and the values of each, or of those with a cell in the mask.

        One series has the index ().
        """
        starts = np.asarray(0 if self.offsets is None else self.offsets.flatten().tolist())
        is_wanted = np.ones_like(starts) if mask is None else mask.flatten(-2).any(-1).tolist()
        for at in map(tuple, np.argwhere(is_wanted).tolist()):
            start = self.start + int(starts[at])
            yield at, History(self.values[at], self.dims, start, self.covariates)

    def once(self, key: object, work: Callable[[], Tensor]) -> Tensor:
        """Lets forecasters that run one after another share a result. Only the last is kept."""
        if not self._memo or self._memo[0] != key:
            self._memo.clear()
            self._memo.extend([key, work()])
        result: Tensor = self._memo[1]
        return result

    def extremes(self) -> tuple[Tensor, Tensor]:
        """Each series' lowest and highest value, (series, 1). For one never seen, they cross."""
        lowest = self.values.nan_to_num(torch.inf).amin(-1, True)
        return lowest, self.values.nan_to_num(-torch.inf).amax(-1, True)

    def is_whole(self) -> Tensor:
        """(series, 1): whether a series holds only whole numbers."""
        return is_whole(self.values)

    def times(self, first: int, count: int) -> Tensor:
        return torch.arange(first, first + count, device=self.values.device) + self.starts


def each_without(cells: Tensor, history: History, other: History) -> tuple[History, History]:
    """`without` for two, which are often one."""
    first = history.without(cells)
    return first, first if other is history else other.without(cells)


def as_series(rows: Tensor, dims: tuple[int, ...]) -> Tensor:
    """A copy of (..., series, times) rows, as (..., times, d_1, ..., d_K)."""
    turned = rows.mT.clone(memory_format=torch.contiguous_format)
    return turned.view(*turned.shape[:-1], *dims)
