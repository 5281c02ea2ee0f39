"""A level and a scale for each series, which make a panel's series comparable."""

import torch
from torch import Tensor

from torchtfm._linalg.gaps import count_by_series
from torchtfm._linalg.order import lower_median
from torchtfm._series.normalize import guess_unobserved
from torchtfm._timeseries import tuning
from torchtfm._timeseries.parts import in_parts
from torchtfm._timeseries.seasonality.means import seasonal_component
from torchtfm._timeseries.smoothing import interpolated


def level_and_scale(
    rows: Tensor,
    observed: Tensor,
    dims: tuple[int, ...],
    seasons: tuple[int, ...],
    root: bool = False,
) -> tuple[Tensor, Tensor]:
    """Each is (series, 1): of the rows, or with `root` of their square roots.

    The scale follows the root mean square of the deseasonalised first differences, and is zero for
    a constant series. A series never observed takes both from the rows that it lies in.
    """
    counts = count_by_series(observed)
    mean, spread, roughness = _statistics(rows, observed, seasons, root).split(1, 1)

    def completed(known: Tensor, counts: Tensor) -> Tensor:
        return guess_unobserved(known.reshape(1, *dims), counts.reshape(1, *dims)).view(-1, 1)

    scale = completed(_tempered(roughness).log(), spread).exp()
    return completed(mean, counts), scale.where((spread > 0) | (counts == 0), 0)


@in_parts
def _statistics(rows: Tensor, observed: Tensor, seasons: tuple[int, ...], root: bool) -> Tensor:
    """Each series' mean, its range, and the size of its deseasonalised differences."""
    counts, values = observed.sum(1, True), rows.sqrt() if root else rows
    highest = values.nan_to_num(-torch.inf).amax(1, True).where(counts > 0, 0)
    drops = (values - highest).nan_to_num_(0)
    spread = -drops.amin(1, True)
    drops = drops.div_(spread.where(spread > 0, 1)).float()
    mean = drops.sum(1, True) / counts.clamp_min(1)
    rest = drops.sub_(mean)
    rest = interpolated(rest.sub_(seasonal_component(rest, observed, seasons)), observed)
    steps = (rest.diff().square_().sum(1, True) / (counts - 1).clamp_min(1)).sqrt()
    return torch.cat([highest + spread * mean, spread, spread * steps.clamp_min(1e-3)], 1)


def _tempered(sizes: Tensor) -> Tensor:
    """Divisors that leave larger series a larger weight, within bounds, whatever their units."""
    typical = lower_median(sizes.where(sizes > 0, torch.nan).flatten(), 0)[0].nan_to_num(1)
    most = tuning.MOST_SERIES_WEIGHT
    weight = (sizes / typical).sqrt().clamp(1 / most, most)
    return (sizes / weight).where(sizes > 0, typical)
