"""Forecasts of young and seldom seen series: a level of their own, with the shape of their rows."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.validation import step_shares
from torchtfm._forecast.history import History
from torchtfm._linalg.gaps import quotient, where_known
from torchtfm._linalg.order import lower_median
from torchtfm._series.normalize import row_effects


def is_young(history: History, period: int) -> Tensor:
    """(series, 1): it has few steps to learn from, and far fewer than others have."""
    seen = ~history.values.isnan()
    steps = (seen[:, 1:] & seen[:, :-1]).sum(1, True)
    last = (seen * torch.arange(1, history.length + 1, device=seen.device)).amax(1, True)
    low, high = history.extremes()
    most = (steps * (high > low)).max()
    least = (most // 2).clamp_max(max(tuning.LEAST_OWN_STEPS, tuning.LEAST_OWN_CYCLES * period))
    # The validation, which measures a band, never meets one that fell silent before it.
    is_silent = last <= last.max() - max(history.length // tuning.VALIDATION_DIVISOR, 2 * period)
    return seen.any(1, True) & ((steps < least) | (is_silent & (steps < most)))


class Borrowed(NamedTuple):
    """Each is (series, steps), and means nothing for a donor."""

    means: Tensor
    scales: Tensor


class Donors:
    """`y_it = m_i + u_i (g_it + r_it)`, where g is the mean shape of the donors in the rows of i.

    The unit u is the level m where the data are never negative, and else a standard deviation.
    The band comes from how the donors' own r drifts, which is their variogram (Matheron, 1963).
    """

    def __init__(
        self, history: History, ahead: Tensor, is_donor: Tensor, is_floored: Tensor
    ) -> None:
        self._dims, self._values = history.dims, history.values
        self._weights = _recency_weights(history.values)
        past = history.values.where(is_donor, torch.nan)
        level = past.nanmean(1, True)
        size = where_known(torch.square, past - level).nanmean(1, True).relu().sqrt()
        centred = torch.cat([past, ahead.where(is_donor, torch.nan)], 1) - level
        self._unit = _by_rows(size, self._dims)
        standardized = quotient(centred, size.where(size > 0, torch.nan))
        self._shape, absolute = self._split(standardized.float())
        growth = quotient(centred, level.where(is_floored & (level > 0), torch.nan)).float()
        self._is_relative = is_floored & ~growth.isnan().all()
        shape, relative = self._split(growth)
        self._shape = shape.clamp_min(tuning.LEAST_SHAPE - 1).where(self._is_relative, self._shape)
        self._rests = relative, absolute

    def levels(self) -> Tensor:
        """(series, 1): m, from each series' latest values. It is NaN for one that has none."""
        values, weights = self._values.nan_to_num(0), self._weights
        shape = (weights * self._shape[:, : values.shape[1]]).sum(1, True)
        mean = (weights * values).sum(1, True)
        levels = (mean / (1 + shape)).where(self._is_relative, mean - self._unit * shape)
        return levels.where(weights.any(1, True), torch.nan)

    def borrowed(self, earlier: Tensor) -> Borrowed:
        """`earlier` holds the levels of series that have no value in the history."""
        length, level = self._values.shape[1], self.levels()
        is_silent, level = level.isnan(), level.where(~level.isnan(), earlier.to(level))
        unit = level.abs().where(self._is_relative, self._unit)
        fitted = level + unit * self._shape
        with torch.no_grad():  # The width of so short a series' band is too rough to follow.
            own = ((self._values - fitted[:, :length]) / unit).float()
            relative, absolute = (
                self._variances(rest[:, :length], own, is_silent) for rest in self._rests
            )
            growth = (relative * (1 + self._shape[:, length:])).clamp_max(tuning.WIDEST_RELATIVE**2)
            deviations = growth.where(self._is_relative, absolute).sqrt()
            scales = (tuning.BORROWED_MARGIN * unit * deviations).nan_to_num(0)
        return Borrowed(fitted[:, length:], scales)

    def _split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """g and r. Each series is left out of its own g, and the panel counts as one more donor."""
        rows = rows.clamp(-tuning.LARGEST_LENT, tuning.LARGEST_LENT)
        cells, axes = rows.view(*self._dims, -1), range(len(self._dims))
        seen, known = (~cells.isnan()).float(), cells.nan_to_num(0)
        panel = (rows.nansum(0) - known) / (seen.sum(list(axes)) - seen).clamp_min(1)
        shapes = [panel]
        if len(axes) > 1:
            rows_of = ([axis for axis in axes if axis != mode] for mode in axes)
            shapes = [
                (known.sum(others, True) - known + panel) / (seen.sum(others, True) - seen + 1)
                for others in rows_of
            ]
        # The mode whose rows are the more alike has the more say.
        losses = torch.stack([(cells - shape).abs_().nanmean() for shape in shapes]).nan_to_num(1)
        weights = (-tuning.MODE_POWER * (losses + 1e-9).log()).softmax(0)
        shape = (torch.stack(shapes, -1) @ weights).view_as(rows)
        # Where donors share little, their mean is noise. So g counts as far as it foretells them.
        past = slice(self._values.shape[1])
        known = shape[:, past] * ~rows[:, past].isnan()
        slope = quotient((known * rows[:, past].nan_to_num(0)).sum(), known.square().sum())
        slope = slope.nan_to_num(1).clamp(0, 1)
        reach = tuning.SHAPE_REACH * shape[:, past].abs().amax(1, True)
        shape = slope * shape.clamp(-reach, reach)
        return shape, rows - shape

    def _variances(self, rest: Tensor, own: Tensor, is_silent: Tensor) -> Tensor:
        """(series, steps), of the error of a weighted mean of r as a forecast of r."""
        length, count = rest.shape[1], self._shape.shape[1] - rest.shape[1]
        lags = [1 << power for power in range(max(length * 2 // 3, 1).bit_length())]
        halves = (
            torch.cat([(rest[:, n:] - rest[:, :-n]).square_().nanmean(1, True) for n in lags], 1)
            / 2
        )
        growth = lower_median(halves / halves[:, :1], 0).nan_to_num(1, 1).cummax(1)[0]
        reach = 2 * length + count
        beyond = (torch.arange(1, reach + 1, device=rest.device).float() / lags[-1]).clamp_min(1)
        variogram = (growth @ step_shares(lags, reach, growth))[0] * beyond.sqrt()

        weights, times = self._weights, torch.arange(length, device=rest.device)
        age = (weights * (length - 1 - times)).sum(1, True).round().long() + is_silent * length
        ahead = variogram[age + torch.arange(count, device=rest.device)]
        seen = ~own.isnan()
        latest = (times * seen).cummax(1)[0][:, :-1]
        changes = (own[:, 1:] - own.gather(1, latest)).square() / 2
        changes = changes / variogram[times[1:] - latest - 1]
        prior = tuning.PRIOR_CHANGES
        noise = (changes.nansum(1, True) + prior * _by_rows(halves[:, :1], self._dims)) / (
            (~changes.isnan()).sum(1, True) + prior
        )
        return noise * (2 * ahead - (1 - weights.square().sum(1, True)) * ~is_silent)


@torch.no_grad()
def lent_scales(
    scales: Tensor, means: Tensor, is_relative: Tensor, dims: tuple[int, ...]
) -> Tensor:
    """A borrower errs at least as its donors do. Their (series, steps) scales are NaN elsewhere."""
    means = means.clamp_min(0)
    relative = _by_rows((scales / means).clamp_max(tuning.WIDEST_RELATIVE), dims) * means
    lent = relative.where(is_relative, _by_rows(scales, dims))
    return tuning.BORROWED_MARGIN * lent * (scales > 0).any()


def _recency_weights(values: Tensor) -> Tensor:
    seen = ~values.isnan()
    later = seen.sum(1, True) - seen.cumsum(1)
    weights = seen * 0.5 ** (later.float() / tuning.LEVEL_HALF_LIFE)
    return (weights / weights.sum(1, True)).nan_to_num_(0)


def _by_rows(sizes: Tensor, dims: tuple[int, ...]) -> Tensor:
    """What the donors' (series, n) sizes suggest for each series. NaN marks the others."""
    logs = sizes.where(sizes > 0, torch.nan).log().T.reshape(-1, *dims)
    return row_effects(logs).expand_as(logs).exp().flatten(1).T
