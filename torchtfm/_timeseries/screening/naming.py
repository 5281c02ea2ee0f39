"""Tells the user what the screen has set aside."""

import numpy as np
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.naming import cell_name, series_name, time_name
from torchtfm._base.warning import OutlierWarning, warn
from torchtfm._calendar.clock import LocalGrid
from torchtfm._linalg.gaps import any_in_row
from torchtfm._timeseries.screening.screen import Findings

_MOST_NAMED = 8


def warn_of(
    found: Findings, values: Tensor, dims: tuple[int, ...], first: int, grid: LocalGrid | None
) -> None:
    """The (series, T) values begin at the row `first` of the user's data, and lie on the grid."""

    def row(time: int) -> int:
        return first + (int(grid.rows[time]) if grid else time)

    def place(series: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(series, dims)))

    def named(mask: Tensor) -> str:
        series = mask.any(1).nonzero()[:, 0].tolist()
        return (
            f"{len(series)} series: {listing([series_name(place(s)) for s in series], _MOST_NAMED)}"
        )

    def span(mask: Tensor) -> list[object]:
        times = mask.any(0).nonzero()[:, 0].tolist()
        return [time_name((row(time),)) for time in (times[0], times[-1])]

    if not any_in_row(found.is_wild | found.is_slump | found.is_outdated).any():
        return
    # The latest first, as those matter most.
    if cells := found.is_wild.T.nonzero().flip(0).tolist():
        shown: list[object] = [
            f"{float(values[series, time]):g} at {cell_name((row(time), *place(series)))}"
            for time, series in cells[:_MOST_NAMED]
        ]
        more = f" and {len(cells) - len(shown)} more" if len(cells) > len(shown) else ""
        warn(
            OutlierWarning,
            f"wild values count as gaps: {listing(shown)}{more}; correct them, or if they are "
            "true, fit with robust=False",
        )
    if found.is_slump.any():
        start, end = span(found.is_slump)
        warn(
            OutlierWarning,
            f"a slump or jump that is over, between the times {start} and {end}, counts as a gap "
            f"in {named(found.is_slump)}; to learn from it, pass robust=False",
        )
    if found.is_outdated.any():
        warn(
            OutlierWarning,
            f"a level far from all earlier ones has held, so only it is followed, in "
            f"{named(found.is_outdated)}; check for a change of units",
        )
