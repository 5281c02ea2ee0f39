"""Figures, their axes of time, and the scree plot."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT, DROPPED, LINE = "#1f5fa8", "#a9b1ba", "#c8452d"
# Labels are the user's text: a "$" in one must not start a formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

_TICKS = 6


def panels(rows: int, columns: int, width: float, height: float, **more: Any) -> tuple[Figure, Any]:
    pyplot, size = require("matplotlib.pyplot", "a plot"), (columns * width, rows * height)
    figure, axes = pyplot.subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **more
    )
    return figure, axes


def time_axis(ax: Any, times: Sequence[Any]) -> NDArray[Any]:
    """Marks the axis, and gives each time's place on it. All but dates are written as typed."""
    ax.set_xlabel("time")
    if isinstance(times, range):
        return np.array(times)
    if not all(isinstance(time, datetime.date | np.datetime64) for time in times):
        ticks = np.unique(np.linspace(0, len(times) - 1, _TICKS).astype(int))
        ax.set_xticks(ticks, [str(times[tick]) for tick in ticks], **AS_TYPED)
        return np.arange(len(times))
    dates, zone = require("matplotlib.dates", "a plot"), getattr(times[-1], "tzinfo", None)
    ax.xaxis_date(zone)
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=_TICKS + 2)
    formatter = dates.AutoDateFormatter(locator, zone)
    formatter.scaled.update(dict.fromkeys([1 / 24, 1 / 1440], "%H:%M\n%Y-%m-%d"))
    ax.xaxis.set(major_locator=locator, major_formatter=formatter)
    return np.array(times)


def scree(ax: Any, values: NDArray[Any], kept: int, mode: object) -> None:
    numbers = np.arange(1, len(values) + 1)
    ax.plot(numbers, values, color=DROPPED, zorder=1)
    ax.scatter(numbers, values, c=np.where(numbers <= kept, KEPT, DROPPED), zorder=2)
    if values.max() > 0 and values.max() > 30 * np.median(values):
        ax.set_yscale("log", nonpositive="mask")
    ax.set_title(f"{mode}: rank {kept}", **AS_TYPED)
    ax.set_xlabel("eigenvalue number")
    ax.locator_params("x", integer=True)


def as_array(tensor: Any) -> NDArray[Any]:
    array: NDArray[Any] = tensor.detach().cpu().double().numpy()
    return array
