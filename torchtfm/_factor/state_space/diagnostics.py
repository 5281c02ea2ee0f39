"""What a user is told of a state-space fit, and of the data that it smooths."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.devices import sent
from torchtfm._base.naming import cell_name, series_name, time_name
from torchtfm._base.warning import DataWarning, FitWarning, OutlierWarning, warn
from torchtfm._factor.state_space import tuning
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._factor.state_space.smoother import Posterior
from torchtfm._factor.state_space.system import Observations

_MOST_NAMED = 8


def warn_of_unfitted(is_unfitted: Tensor, dims: Sequence[int]) -> None:
    if names := _series_names(is_unfitted, dims):
        warn(
            DataWarning,
            f"{len(names)} series are constant or have too few values for their loadings, so they "
            f"tell nothing of the factors, and their fills are guesses: {listing(names)}",
        )


def warn_of_wild(data: Observations, dims: Sequence[int], first: int = 0) -> None:
    """Of those from the row `first` on."""
    volatility = data.volatility
    times = (volatility.is_wild[first:].nonzero()[:, 0] + first).tolist()
    is_lone = (volatility.cells > 1) & (data.aggregation.of_noise(volatility.noise) == 1)
    lone = is_lone[first:].nonzero().flip(0)  # The latest first, as those matter most.
    names = [
        cell_name((first + time, *map(int, np.unravel_index(series, dims))))
        for time, series in lone[:_MOST_NAMED].tolist()
    ]
    more = f" and {len(lone) - len(names)} more" if len(lone) > len(names) else ""
    parts = [f"the times {listing(_stretches(times), _MOST_NAMED)}"] * bool(times)
    parts += [f"the cells {listing(names)}{more}"] * bool(names)
    if parts:
        warn(
            OutlierWarning,
            f"wild values are weighed down, at {' and at '.join(parts)}; to take them as they are, "
            "fit with robust=False",
        )


def warn_if_not_stationary(model: StateSpace, posterior: Posterior) -> None:
    data, radius = posterior.data, model.spectral_radius
    cure = "difference them, or take their growth rates"
    names: list[object] = []
    is_near_one = radius > max(tuning.COMMON_ROOT, 1 - tuning.DICKEY_FULLER / len(data.values))
    if is_near_one:
        wanders = _autocorrelations(data.values, data, model) > tuning.COMMON_ROOT
        names = _series_names(wanders, model.dims)
    if is_near_one and (radius > tuning.UNIT_ROOT or 2 * len(names) > (data.counts > 0).sum()):
        cause = f"{len(names)} series trend or wander: {listing(names, _MOST_NAMED)}; {cure}"
        cause = cause if names else "x may be in levels, or too short for this rank and these lags"
        warn(
            FitWarning,
            f"the fit is not stationary, or cannot be told from one that is not: its spectral "
            f"radius is {radius:.3f}, so its bands and long forecasts cannot be trusted; {cause}",
        )
        return
    roots = _autocorrelations(posterior.cells().sub_(data.values), data, model)
    if names := _series_names(roots > tuning.UNIT_ROOT, model.dims):
        warn(
            FitWarning,
            f"{len(names)} series are not stationary, or nearly so, in a way that the factors do "
            f"not follow, so their nowcasts are poor: {listing(names, _MOST_NAMED)}; {cure}",
        )


def _autocorrelations(values: Tensor, data: Observations, model: StateSpace) -> Tensor:
    """(d,): over each series' own period, by Durbin and Watson's ratio. 0 for a short series."""
    periods = np.array([model._slow_periods.get(row, 1) for row in range(model.dims[-1])])
    variances = (values.square() * data.precision).sum(0) / data.precision.sum(0)
    found = torch.zeros_like(variances)
    for period in np.unique(periods).tolist():
        weights = data.precision[period:].minimum(data.precision[:-period])
        changes = (values[period:] - values[:-period]).square_().mul_(weights).sum(0)
        pairs, is_own = weights.sum(0), sent(np.resize(periods == period, len(found)), found)
        is_judged = is_own & (pairs >= tuning.LEAST_PAIRS)
        found = (1 - changes / (2 * pairs * variances)).where(is_judged, found)
    return found


def _series_names(mask: Tensor, dims: Sequence[int]) -> list[object]:
    return [series_name(tuple(index)) for index in mask.view(*dims).nonzero().tolist()]


def _stretches(times: list[int]) -> list[str]:
    """Consecutive times as one, and the latest first."""
    runs = itertools.groupby(enumerate(times), lambda pair: pair[1] - pair[0])
    stretches = ([time for _, time in run] for _, run in runs)
    ends = (dict.fromkeys((one[0], one[-1])) for one in stretches)
    return [" to ".join(str(time_name((time,))) for time in own) for own in ends][::-1]
