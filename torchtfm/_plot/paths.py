"""The series that a picture shows over time."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.axes import Axes, row_of
from torchtfm._base.checks import as_tensor, check_int
from torchtfm._calendar.spans import rows_between
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._labels.matching import matched

MOST_PATHS = 24
_SHOWN_SERIES = 4


class Paths(NamedTuple):
    values: Tensor
    times: Sequence[Any] | None = None
    axes: Axes | None = None

    @classmethod
    def of(cls, given: object, name: str, axes: Axes | None = None) -> Paths:
        if not is_labelled(given):
            return cls(as_tensor(given, name))
        data = taken_apart(given, name)
        data = matched(data, axes) if axes else data
        return cls(data.values, list(data.times), data.axes)

    def name(self, index: tuple[int, ...], separator: str = ", ") -> str:
        return f"x{list(index)}" if self.axes is None else self.axes.caption(index, separator)

    def before(self, ahead: Paths) -> Paths:
        """Without the times of a forecast, and any after them."""
        if not (self.times and ahead.times):
            return self
        with contextlib.suppress(ValueError):  # The forecast's times may be "+1", "+2" and so on.
            if (later := rows_between(self.times, ahead.times[0], None)) and later[0]:
                return Paths(self.values[: later[0]], self.times[: later[0]], self.axes)
        return self

    def indices(self, series: Any) -> list[tuple[int, ...]]:
        """Each entry has, for every mode, a label or else a position."""
        given = series.tolist() if hasattr(series, "tolist") else series
        entries = given if _is_list(given) else []
        indices, order = [e if _is_list(e) else [e] for e in entries], self.values.ndim - 1
        if not 0 < len(indices) <= MOST_PATHS or any(len(index) != order for index in indices):
            example = tuple(row[0] for row in self.axes.labels) if self.axes else (0,) * order
            raise ValueError(
                f"series must list 1 to {MOST_PATHS} indices, each with an entry for every mode, "
                f"as in {[example]}, but is {series!r}"
            )
        return [tuple(map(self._row, range(order), index)) for index in indices]

    def _row(self, mode: int, entry: Any) -> int:
        if self.axes:
            return row_of(entry, self.axes, mode, "series")
        return check_int(entry, f"series' row of mode {mode}", 0, self.values.shape[1 + mode] - 1)


def liveliest(past: NDArray[Any]) -> list[tuple[int, ...]]:
    return leading(np.ma.masked_invalid(past).std(0).filled(-1))


def leading(sizes: NDArray[Any]) -> list[tuple[int, ...]]:
    """The few series to show, by their (d_1, ..., d_K) sizes."""
    chosen = np.argsort(-sizes.ravel(), kind="stable")[:_SHOWN_SERIES]
    return [tuple(map(int, np.unravel_index(flat, sizes.shape))) for flat in chosen]


def _is_list(value: object) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str)
