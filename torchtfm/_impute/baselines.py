"""The one-line fills, which a blend can always fall back on."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torchtfm._impute.holdout import Holdout
from torchtfm._impute.masked_panel import Gappy
from torchtfm._timeseries.parts import in_parts
from torchtfm._timeseries.seasonality.means import interpolated, phase_means, seasonal_profile


class SimpleFills:
    """Means by phase, the same with lines across the gaps, and those after shrinking the means."""

    def __init__(self, panel: Gappy, held: Holdout) -> None:
        self._panel = panel

        def best_period(with_lines: bool) -> int:
            periods = (*panel.seasons, 1)
            errors = (held.error(self._by_phase(held.kept, p, with_lines)) for p in periods)
            return periods[int(np.argmin([error @ error for error in errors]))]

        self._periods = {with_lines: best_period(with_lines) for with_lines in (False, True)}

    def given(self, seen: Tensor) -> Iterator[Tensor]:
        """Each fill in turn, in linear units."""
        z, _, _, seasons, units = self._panel
        for with_lines, period in self._periods.items():
            yield self._by_phase(seen, period, with_lines)
        yield units.linear(_lines_beside_profile(z, seen, seasons))

    def _by_phase(self, seen: Tensor, period: int, with_lines: bool) -> Tensor:
        method: Callable[..., Tensor] = _lines_beside_means if with_lines else phase_means
        return method(self._panel.units.linear(self._panel.z), seen, period)


@in_parts
def _lines_beside_means(rows: Tensor, seen: Tensor, period: int) -> Tensor:
    means = phase_means(rows, seen, period)
    return interpolated(rows - means, seen).add_(means)


@in_parts
def _lines_beside_profile(rows: Tensor, seen: Tensor, seasons: tuple[int, ...]) -> Tensor:
    profile = seasonal_profile(rows, seen, seasons)
    return interpolated(rows - profile, seen).add_(profile)
