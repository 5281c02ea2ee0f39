"""Loadings as heat maps, or as bars with their intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtfm._plot.canvas import AS_TYPED, DROPPED, KEPT, MOST_TICK_LABELS, name_ticks, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BAR_PANELS = 10


class Mode(NamedTuple):
    name: object
    labels: Sequence[object]
    loading: NDArray[Any]


def heat_maps(modes: Sequence[Mode]) -> Figure:
    width = 2.2 + 0.35 * min(max(mode.loading.shape[1] for mode in modes), 10)
    figure, axes = panels(1, len(modes), width, _height(modes))
    limit = max(np.abs(mode.loading).max() for mode in modes)
    for ax, (name, labels, matrix) in zip(axes[0], modes, strict=True):
        image = ax.imshow(
            matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
        )
        name_ticks(ax.yaxis, labels)
        ax.set_xticks(range(matrix.shape[1]))
        ax.set_xlabel("factor")
        ax.set_title(str(name), **AS_TYPED)
    figure.colorbar(image, ax=axes, label="loading")
    return figure


def bars(modes: Sequence[Mode], widths: Sequence[NDArray[Any]], level: float) -> Figure:
    """A row of panels for each mode, and a column for each factor."""
    columns = max(mode.loading.shape[1] for mode in modes)
    if columns > _MOST_BAR_PANELS:
        raise ValueError(
            f"errors are drawn for at most {_MOST_BAR_PANELS} factors a mode, but the model has "
            f"{columns}; read them from errors.interval()"
        )
    figure, axes = panels(len(modes), columns, 2.8, _height(modes), sharey="row")
    for row, (name, labels, matrix), width in zip(axes, modes, widths, strict=True):
        for ax in row[matrix.shape[1] :]:
            ax.set_axis_off()
        for factor, (ax, values, reach) in enumerate(zip(row, matrix.T, width.T, strict=False)):
            colours = np.where(np.abs(values) > reach, KEPT, DROPPED)
            reach = np.minimum(
                reach, 2
            )  # No loading can be further out, and infinity is not drawn.
            ax.barh(range(len(values)), values, xerr=reach, color=colours, error_kw={"lw": 0.8})
            ax.axvline(0, color="black", lw=0.6)
            ax.set_title(f"{name}: factor {factor}", **AS_TYPED)
        name_ticks(row[0].yaxis, labels)
        row[0].set_ylim(len(matrix) - 0.4, -0.6)
    figure.supxlabel(f"loading and {100 * level:g}% interval; grey if that holds 0", size="medium")
    return figure


def _height(modes: Sequence[Mode]) -> float:
    return 1.4 + 0.2 * min(max(len(mode.labels) for mode in modes), MOST_TICK_LABELS)
