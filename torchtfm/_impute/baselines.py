"""The baseline fills, which stacking can always fall back on."""

from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

from torchtfm._impute.holdout import Holdout
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._timeseries.parts import in_parts
from torchtfm._timeseries.seasonality.means import phase_means, seasonal_component
from torchtfm._timeseries.smoothing import interpolated


class BaselineFills:
    """Seasonal means, those plus interpolated residuals, and the same with shrunk means."""

    def __init__(self, panel: MaskedPanel, held: Holdout) -> None:
        self._panel = panel

        periods, kinds = (*panel.seasons, 1), (False, True)
        fills = (self._by_phase(held.kept, period, kind) for kind in kinds for period in periods)
        losses = np.square(held.errors(fills)).sum(1).reshape(len(kinds), -1)
        self._periods = {
            kind: periods[best] for kind, best in zip(kinds, losses.argmin(1), strict=True)
        }

    def given(self, observed: Tensor) -> Iterator[Tensor]:
        """Each fill in turn, in linear units."""
        z, _, _, seasons, box_cox = self._panel
        for interpolates, period in self._periods.items():
            yield self._by_phase(observed, period, interpolates)
        yield box_cox.linear(_interpolated_around_seasonal(z, observed, seasons))

    def _by_phase(self, observed: Tensor, period: int, interpolates: bool) -> Tensor:
        method: Callable[..., Tensor] = _interpolated_around_means if interpolates else phase_means
        return method(self._panel.box_cox.linear(self._panel.z), observed, period)


@in_parts
def _interpolated_around_means(rows: Tensor, observed: Tensor, period: int) -> Tensor:
    means = phase_means(rows, observed, period)
    return interpolated(rows - means, observed).add_(means)


@in_parts
def _interpolated_around_seasonal(
    rows: Tensor, observed: Tensor, seasons: tuple[int, ...]
) -> Tensor:
    seasonal = seasonal_component(rows, observed, seasons)
    return interpolated(rows - seasonal, observed).add_(seasonal)
