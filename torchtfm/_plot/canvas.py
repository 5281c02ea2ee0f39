"""Figures, their axes of time, and the scree plot."""

from __future__ import annotations

import datetime
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.axes import title_of
from torchtfm._base.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KEPT, DROPPED, LINE = "#1f5fa8", "#a9b1ba", "#c8452d"
# Labels are the user's text: a "$" in one must not start a formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

MOST_TICK_LABELS = 40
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


def name_ticks(axis: Any, labels: Sequence[object], **more: Any) -> None:
    shown = range(0, len(labels), math.ceil(len(labels) / MOST_TICK_LABELS))
    axis.set_ticks(shown, [title_of(labels[i]) for i in shown], **AS_TYPED, **more)


def name_series(ax: Any, name: str) -> None:
    ax.set_title(name, loc="left", fontsize="medium", **AS_TYPED)


def heat_map(
    ax: Any, values: NDArray[Any], rows: Sequence[object], columns: Sequence[object], label: str
) -> None:
    """With its own colour bar, on which white is 0."""
    limit = float(np.nan_to_num(np.abs(values), posinf=0).max()) or 1
    is_signed = bool((values < 0).any())
    colours = {"cmap": "RdBu_r", "vmin": -limit} if is_signed else {"cmap": "Reds", "vmin": 0}
    image = ax.imshow(values, vmax=limit, aspect="auto", interpolation="nearest", **colours)
    name_ticks(ax.yaxis, rows)
    name_ticks(ax.xaxis, columns, rotation=90 * any(len(title_of(one)) > 3 for one in columns))
    ax.figure.colorbar(image, ax=ax, label=label)


def side_for(count: int) -> float:
    """Of a panel that names so many rows."""
    return 2.4 + 0.14 * min(count, MOST_TICK_LABELS)


def legend_entry(label: object) -> str:
    """matplotlib leaves out one that starts with an underscore."""
    text = title_of(label)
    return f" {text}" if text.startswith("_") else text


def legend_above(figure: Figure, ax: Any) -> None:
    entries = ax.get_legend_handles_labels()
    _as_typed(figure.legend(*entries, loc="outside upper right", ncols=5, frameon=False))


def legend_beside(ax: Any) -> None:
    _as_typed(ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False))


def _as_typed(legend: Any) -> None:
    for text in legend.get_texts():
        text.update(AS_TYPED)


def check_kind(value: object, kind: type, name: str, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must come from {source}, but is a {type(value).__name__}")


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
