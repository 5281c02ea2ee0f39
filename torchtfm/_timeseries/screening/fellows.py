"""Explains a departure by others like it: at its time, at its phase, or at its kind of event.

Each function gives the departure, in spreads and of the cell's own sign, that its fellows reach.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.order import lower_median, row_quantiles
from torchtfm._timeseries.screening import tuning
from torchtfm._timeseries.screening.spells import runs_with

_MOST_CYCLES = 4  # On each side.


def at_its_time(departures: Tensor, dims: tuple[int, ...], limit: Tensor) -> Tensor:
    """In the whole panel, or in the row of one mode. What could explain no suspect may be zero."""
    reach, least = torch.zeros_like(departures), limit / tuning.FELLOW_RATIO
    places = torch.arange(len(departures), device=departures.device).view(dims)
    groups = [places.view(-1, 1)]
    if len(dims) > 1:
        groups += [places.movedim(mode, -1).flatten(0, -2) for mode in range(len(dims))]
    is_large = (departures.abs() > least).float()
    # It takes two others to share a shock, unless the panel has only one.
    fewest = min(max(len(departures), 2), 3)
    ranks = [max(fewest, math.ceil(tuning.FELLOW_SHARE * len(members))) for members in groups]
    are_shared = [is_large[m].sum(0) >= rank for m, rank in zip(groups, ranks, strict=True)]
    if not torch.cat(are_shared).any():
        return reach
    for members, rank, is_shared in zip(groups, ranks, are_shared, strict=True):
        rows, times = is_shared.nonzero().T
        if len(rows):
            cells = members[:, rows], times
            found = departures[cells].nan_to_num(0)
            up, down = (found.kthvalue(k, 0, True)[0] for k in (len(members) + 1 - rank, rank))
            reach[cells] = reach[cells].maximum(up.where(found > 0, -down))
    return reach


def usual_shocks(departures: Tensor, reach: Tensor, limit: Tensor) -> Tensor:
    """(2,): the most that series have departed together at several times, down and up."""
    by_time = torch.stack([(reach * (sign * departures > 0)).amax(0) for sign in (-1, 1)])
    for _ in range(tuning.PRECEDENTS):
        top, time = by_time.max(1, True)
        is_same = runs_with(by_time > limit, by_time == top)  # A wild shock that lasts counts once.
        by_time = by_time.masked_fill(is_same, 0).scatter_(1, time, 0)
    return by_time.amax(1)


def at_its_phase(
    departures: Tensor, series: Tensor, times: Tensor, periods: Iterable[float]
) -> Tensor:
    """For these cells: in half of the nearest cycles, give or take a step."""
    length, signs = departures.shape[1], departures[series, times].sign()
    reach = torch.zeros_like(signs)
    for period in periods:
        lags = [round(n * period) for n in range(-_MOST_CYCLES, _MOST_CYCLES + 1) if period >= 2]
        if around := [[lag - 1, lag, lag + 1] for lag in lags if 1 < abs(lag) < length]:
            others = times[:, None, None] + sent(around, times)
            is_inside = (others[..., 1] >= 0) & (others[..., 1] < length)
            found = departures[series[:, None, None], others.clamp(0, length - 1)]
            sizes = (found.nan_to_num(0) * signs[:, None, None]).amax(2)
            sizes = sizes.where(is_inside & ~found[..., 1].isnan(), torch.nan)
            reach = reach.maximum(-lower_median(-sizes, 1)[:, 0].nan_to_num(0))
    return reach


def at_its_events(
    departures: Tensor, series: Tensor, times: Tensor, events: Iterable[Tensor]
) -> Tensor:
    """For these cells: among the times of an event, in its own series or in all of them."""
    signs = departures[series, times].sign()
    reach, (suspects, places) = torch.zeros_like(signs), series.unique(return_inverse=True)
    for event in events:
        applies = event.expand_as(departures)[series, times]
        if not applies.any():
            continue
        sizes, share = departures.masked_fill(~event, torch.nan), tuning.FELLOW_SHARE
        for sign in (-1, 1):
            # A cell cannot vouch for itself.
            own, everywhere = (
                row_quantiles(sign * rows, (1 - share,), spared=1)
                * (~rows.isnan()).sum(1, True).gt(1)
                for rows in (sizes[suspects], sizes.view(1, -1))
            )
            found = own[places, 0].maximum(everywhere[0])
            reach = reach.maximum(found.nan_to_num(0) * (applies & (signs == sign)))
    return reach


def events_of(covariate: Tensor, n_categories: int) -> Iterator[Tensor]:
    """Each category, or the highest values and the lowest. The covariate is (rows, T)."""
    if n_categories:
        yield from (covariate == level for level in range(n_categories))
        return
    levels = tuning.EVENT_SHARE, 0.5, 1 - tuning.EVENT_SHARE
    low, middle, high = row_quantiles(covariate, levels).split(1, 1)
    yield (covariate <= low) & (covariate < middle)
    yield (covariate >= high) & (covariate > middle)
