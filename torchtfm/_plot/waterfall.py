"""The steps from one estimate to the next, as bars that start where the last one ended."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchtfm._plot.canvas import AS_TYPED, DROPPED, KEPT, LINE, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def waterfall(
    start: float, steps: Sequence[tuple[str, float]], band: tuple[float, float], level: float
) -> Figure:
    figure, axes = panels(1, 1, 7, 1.6 + 0.28 * len(steps))
    ax, sizes, last = axes[0, 0], np.array([size for _, size in steps]), len(steps) + 1
    ends = start + np.append(0, sizes.cumsum())
    bars = ax.barh(range(1, last), sizes, 0.7, ends[:-1], color=np.where(sizes < 0, LINE, KEPT))
    ax.bar_label(bars, [f"{size:+.3g}" for size in sizes], padding=3, fontsize="small")
    ax.vlines(ends, range(last), range(1, last + 1), color=DROPPED, lw=0.8, zorder=0)
    ax.plot([start, ends[-1]], [0, last], "o", color="black")
    for row, value in ((0, start), (last, ends[-1])):
        ax.annotate(f"{value:.3g}", (value, row), (6, 5), textcoords="offset points")
    after = "after"
    if band[0] < band[1]:
        ax.plot(band, [last, last], "|-", color="black", lw=1)
        after = f"after, with {100 * level:g}% band"
    ax.set_yticks(range(last + 1), ["before", *(name for name, _ in steps), after], **AS_TYPED)
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    ax.set_ylim(last + 0.7, -0.9)
    return figure
