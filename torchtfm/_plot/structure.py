"""Pictures of a factor model's structure: its breaks, its Kronecker form and its main effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchtfm._base.axes import Axes, title_of
from torchtfm._base.checks import check_int
from torchtfm._factor.breaks.result import Breaks
from torchtfm._factor.inference.kronecker_report import KroneckerTest
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._model import named_axes
from torchtfm._plot.canvas import (
    AS_TYPED,
    DROPPED,
    KEPT,
    LINE,
    as_array,
    check_kind,
    heat_map,
    legend_above,
    legend_beside,
    legend_entry,
    panels,
    side_for,
    time_axis,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 10  # The colours of matplotlib's cycle.


def breaks(breaks: Breaks) -> Figure:
    """Each mode's loss between the times just before a split and just after, and the data's size.

    Args:
        breaks: What `find_breaks` gave.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> tfm.plot.breaks(tfm.find_breaks(x, 2)).savefig("breaks.png")
    """
    check_kind(breaks, Breaks, "breaks", "find_breaks")
    sizes, names = as_array(breaks._sizes), breaks._names
    times = breaks._all_times or range(len(sizes))
    figure, axes = panels(len(names) + 1, 1, 8, 1.8, sharex=True)
    places, last = time_axis(axes[-1, 0], times), axes[-1, 0]
    for mode, (ax, name) in enumerate(zip(axes[:, 0], names, strict=False)):
        ax.plot(
            places[list(breaks._splits)],
            100 * as_array(breaks._path[:, mode]),
            ".-",
            color=KEPT,
            lw=1,
            ms=3,
        )
        ax.set_ylim(0, max(110 * float(breaks._path.max()), 10))
        ax.set_ylabel(f"{name}:\nloss, %", **AS_TYPED)
        for row, changed in zip(breaks.rows, breaks.modes, strict=True):
            if (name if breaks._mode_names else mode) in changed:
                ax.axvline(places[row], color=LINE)
    last.plot(places, np.where(sizes > 0, sizes, np.nan), color=KEPT, lw=0.7)
    last.set(ylabel="size", ylim=(0, 1.1))
    shifts, wild = (
        [places[times.index(one)] for one in own] for own in (breaks.volatility, breaks.wild_times)
    )
    last.vlines(places[list(breaks.rows)], 0, 1.1, color=LINE, label="new loadings")
    last.vlines(shifts, 0, 1.1, color="black", ls="--", lw=1, label="new volatility")
    last.plot(wild, [1.04] * len(wild), "x", color=LINE, label="wild time")
    legend_above(figure, last)
    figure.align_ylabels()
    return figure


def kronecker(test: KroneckerTest) -> Figure:
    """A heat map of where free loadings explain more. Its columns are the last mode.

    Args:
        test: What `kronecker_test` gave.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> tfm.plot.kronecker(tfm.kronecker_test(x, 2)).savefig("kronecker.png")
    """
    check_kind(test, KroneckerTest, "test", "kronecker_test")
    modes, labels = test._axes
    rows = Axes(modes[:-1], labels[:-1]).cells()
    figure, ((ax,),) = panels(1, 1, side_for(len(labels[-1])) + 2.5, side_for(len(rows)) + 0.5)
    gains = 100 * as_array(test.gains).reshape(len(rows), -1)
    heat_map(ax, gains, rows, labels[-1], "gain of free loadings, % of all variance")
    ax.set_xlabel(title_of(modes[-1:]), **AS_TYPED)
    ax.set_ylabel(title_of(modes[:-1]), **AS_TYPED)
    ax.set_title(f"Kronecker form at rank {test.rank}: p = {test.p_value:.2g}")
    return figure


def main_effects(effects: MainEffects, *, count: int = 3, level: float = 0.95) -> Figure:
    """The level over time, and for each mode the effects of the rows that have the largest.

    Args:
        effects: What `tfm.main_effects` gave.
        count: The most rows to draw of each mode.
        level: The confidence level of the bands.

    Returns:
        A matplotlib figure.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> tfm.plot.main_effects(tfm.main_effects(x, 2)).savefig("effects.png")
    """
    check_kind(effects, MainEffects, "effects", "tfm.main_effects")
    count, (modes, labels) = check_int(count, "count", 1, _MOST_ROWS), named_axes(effects.model)
    band = effects.interval(level)
    figure, axes = panels(len(modes) + 1, 1, 8, 2, sharex=True)
    places, first = time_axis(axes[-1, 0], effects.times or range(len(effects.level))), axes[0, 0]
    first.plot(places, as_array(effects.level), color=KEPT, lw=0.8)
    first.fill_between(places, *map(as_array, band), color=KEPT, alpha=0.2, lw=0)
    first.set(ylabel="level", title=f"Main effects, with {100 * level:g}% bands")
    for ax, name, own, values in zip(
        axes[1:, 0], modes, labels, map(as_array, effects.effects), strict=True
    ):
        low, high = map(as_array, effects.interval(level, name))
        ax.axhline(0, color=DROPPED, lw=0.8)
        for row in np.argsort(-np.abs(values).mean(0), kind="stable")[:count]:
            (line,) = ax.plot(places, values[:, row], lw=0.8, label=legend_entry(own[row]))
            ax.fill_between(
                places, low[:, row], high[:, row], color=line.get_color(), alpha=0.2, lw=0
            )
        ax.set_ylabel(str(name), **AS_TYPED)
        legend_beside(ax)
    figure.align_ylabels()
    return figure
