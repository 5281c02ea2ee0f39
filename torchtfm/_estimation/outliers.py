"""Finds what would take a least-squares fit over: wild cells and times, and one series' units."""

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.devices import widened
from torchtfm._base.naming import cell_name, series_name, time_name
from torchtfm._base.warning import DataWarning, OutlierWarning, warn
from torchtfm._linalg.order import lower_median
from torchtfm._series.block import Block
from torchtfm._series.normalize import Normalized, normalize
from torchtfm._series.series import Series
from torchtfm._series.survey import GLIMPSE, Survey, batch_position
from torchtfm.ops._dispatch import fused

# A wild time has this many times the squares of the ninth decile. A normal factor's would be 8
# deviations out, and a tenth of the times can be wild without hiding one another.
_WILD_RATIO, _DECILE = 25.0, 0.9
_LEAST_SHARE = 1 / 3  # Of all squares. Heavy tails alone seldom take so much.
_OWN_SHARE = 0.98  # Of one series' squares, which then leaves it no voice once it is standardised.
_UNIT_RATIO = 30.0  # Of a series' deviation to the median one: more than loadings ever make.
_RANGE_RATIO = 12.0  # Of the ranges' norm to a row's. Normal series have 5 to 8.
_ECHO = 0.02  # Of the squares of the wildest time.
_MOST_NAMED = 8


def warn_of_outliers(data: Normalized, found: Survey, names_wild: bool) -> None:
    """A calm series costs no pass, since its ranges and its first rows show that it is."""
    series = data.series
    if data.scale is None and _is_calm(series, found):
        return
    is_wild, share, by_series, peaks = _survey(series)
    is_wild &= share >= _LEAST_SHARE
    is_spiked = (peaks > _OWN_SHARE * by_series) & (
        peaks < by_series * (1 - 1.001 / series.n_times)
    )
    is_spiked &= data.scale is not None and series.n_times * (1 - _OWN_SHARE) > 1
    usual = lower_median(by_series.where(by_series > 0, torch.nan), 1)
    is_large = by_series > _UNIT_RATIO**2 * usual
    is_large &= (by_series * is_large).sum(1, True) > by_series.sum(1, True) / 2
    flags = series.decide(torch.stack([is_wild.any(), is_spiked.any(), is_large.any()]))
    if flags[0] or flags[1]:
        if names_wild:
            _name_wild(series, is_wild, peaks.where(is_spiked, torch.inf))
    elif flags[2]:
        names = [series_name(_place(series, *at)) for at in is_large.nonzero().tolist()]
        warn(
            DataWarning,
            f"series {listing(names, _MOST_NAMED)} vary over {_UNIT_RATIO:g} times as much as the "
            "median one, so they can take the fit over; if the units differ, pass "
            "standardize=True",
        )


def without_wild_times(raw: Series, found: Survey) -> Series | None:
    """With the mean of the other times in their place, or None if there are none."""
    if _is_calm(raw, found):
        return None
    is_wild = _survey(normalize(raw, found, found.mean, None).series)[0]
    return with_means_at(raw, is_wild) if raw.decide(is_wild.any()) else None


def with_means_at(raw: Series, is_wild: Tensor) -> Series:
    """With the mean of the other times in place of those in a (batch, T) mask."""
    is_wild = is_wild.view(*is_wild.shape, *[1] * len(raw.dims))

    def kept(block: Block) -> list[Tensor]:
        rows = block.x.masked_fill(raw.rows_of(is_wild, block), torch.nan)
        return [rows.nansum(1), (~rows.isnan()).sum(1).to(rows)]

    sums, counts = raw.total(kept, longest=raw.slab_length())
    return raw.replaced(is_wild, (sums / counts)[:, None])


def _is_calm(raw: Series, found: Survey) -> bool:
    """Whether no series has a range far beyond the others', nor all beyond a few rows' sizes."""
    parts = found.spread.flatten(1), found.mean.flatten(1), found.glimpse.flatten(2)
    return all(raw.decide(are_calm(*parts, GLIMPSE // 2 + 1, _UNIT_RATIO / 2, _RANGE_RATIO)))


@fused
def are_calm(
    ranges: Tensor, means: Tensor, rows: Tensor, least_rows: int, of_median: float, of_row: float
) -> Tensor:
    """For each member: the largest range is near the median one, and their norm near some rows'."""
    sizes = torch.linalg.vector_norm((rows - means[:, None]).nan_to_num(0), dim=2)
    total = torch.linalg.vector_norm(ranges, dim=1, keepdim=True)
    is_even = 2 * (ranges.amax(1, True) < of_median * ranges).sum(1) > ranges.shape[1]
    calm: Tensor = is_even & ((total < of_row * sizes).sum(1) >= least_rows)
    return calm


def _squares(block: Block) -> Tensor:
    return block.centred().detach().flatten(2).square_().nan_to_num_(0)


def _survey(series: Series) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The wild times, their share of all squares, and each series' sum of squares and largest."""
    by_series = series.like.new_zeros(series.batch_size, series.cells)
    peaks = by_series.clone()

    def by_time(block: Block) -> Tensor:
        squares = _squares(block)
        by_series.add_(squares.sum(1))
        torch.maximum(peaks, squares.amax(1), out=peaks)
        return squares.sum(2)

    sums = series.gathered(by_time, series.slab_length())
    (total,), peak = series.source.peers.add([by_series]), series.source.peers.maximum(peaks)
    usual = sums.sort(1)[0][:, round(_DECILE * (series.n_times - 1)), None]
    is_wild = sums > _WILD_RATIO * usual
    return is_wild, (sums * is_wild).sum(1, True) / sums.sum(1, True), total, peak


def _name_wild(series: Series, is_wild: Tensor, spikes: Tensor) -> None:
    """A time is named by its cell, if one holds most of it. `spikes` are further wild squares."""

    def largest(block: Block) -> Tensor:
        squares = _squares(block)
        spike, place = squares.masked_fill(squares < spikes[:, None], 0).max(2)
        size, cell = squares.max(2)
        is_one = (spike > 0) | (size > squares.sum(2) / 2)
        parts = place.where(spike > 0, cell), is_one, spike, squares.sum(2)
        return torch.stack([widened(part) for part in parts], 2)

    found, names, has_cells = series.gathered(largest, series.slab_length()), list[object](), False
    sizes = found[..., 3] * (is_wild.to(found.device) | (found[..., 2] > 0))
    # Seasonal means pass an echo of a wild value to the other times of its phase.
    is_named = (sizes > 0) & (sizes >= _ECHO * sizes.amax(1, True))
    for (member, time), (cell, is_one, *_) in zip(
        is_named.nonzero().tolist(), found[is_named].tolist(), strict=True
    ):
        batch = batch_position(member, series.source.batch_shape)
        place = (*batch, time, *_place(series, member, int(cell))[len(batch) :])
        names.append(f"cell {cell_name(place)}" if is_one else f"time {time_name((*batch, time))}")
        has_cells |= bool(is_one)
    warn(
        OutlierWarning,
        f"wild values can take the fit over, at {listing(names, _MOST_NAMED)}; correct them, "
        f"make them gaps, or use {'truncated' if has_cells else 'huber'}",
    )


def _place(series: Series, member: int, cell: int) -> tuple[int, ...]:
    batch = batch_position(member, series.source.batch_shape)
    return (*batch, *map(int, np.unravel_index(cell, series.dims)))
