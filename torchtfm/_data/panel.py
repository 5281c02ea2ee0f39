"""What the readers return."""

from __future__ import annotations

import dataclasses
from typing import Any

from torch import Tensor


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Panel:
    """A tensor time series with its labels.

    Attributes:
        values: (T, d_1, ..., d_K) in float64, on the CPU, with NaN where a value is missing.
        times: The T time points in order, as the source gives them.
        labels: For each mode, the labels of its d_k rows.
        modes: The name of each mode.
        title: The table's title, if it has one.
    """

    values: Tensor
    times: tuple[Any, ...]
    labels: tuple[tuple[Any, ...], ...]
    modes: tuple[str, ...]
    title: str = ""

    def __repr__(self) -> str:
        title = f", title={self.title!r}" if self.title else ""
        return (
            f"Panel(shape={tuple(self.values.shape)}, modes={self.modes}, "
            f"times={self.times[0]!r} to {self.times[-1]!r}{title})"
        )
