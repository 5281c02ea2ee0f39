"""Makes a panel's series stationary, comparable, bounded and whole, from earlier times alone."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.tracing import is_traced
from torchtfm._factor.features import tuning
from torchtfm._linalg.least_squares import posterior
from torchtfm._linalg.order import lower_median
from torchtfm._linalg.sketch import principal_directions


class Preparation(NamedTuple):
    """For (..., T, series) values. Each tensor has an entry, or a row, for each series.

    A gap takes `rho^age z_last + L f_t`: its own last value as it fades, and what the innovations
    of the other series say of its own. That is one Kalman update, as in Giannone, Reichlin and
    Small (2008).
    """

    is_differenced: Tensor
    centre: Tensor
    inverse_scale: Tensor  # Zero for a series that never varied.
    persistence: Tensor  # rho
    loadings: Tensor  # L, for factors of unit variance.
    precision: Tensor  # Of what those leave of the innovations.

    @classmethod
    def fit(cls, values: Tensor) -> Preparation:
        count = (~values.isnan()).sum(0)
        is_differenced = count * (1 - _persistence(_without_spikes(values))) < tuning.UNIT_ROOT
        values = _differenced(values, is_differenced)
        centre, inverse_scale = centre_and_inverse_scale(values)
        z = bounded(values, centre, inverse_scale)
        persistence = _persistence(z).clamp(0, 1)
        innovations = z - _faded(z, persistence)
        directions, variances = principal_directions(innovations.nan_to_num(0), tuning.GAP_FACTORS)
        total = innovations.square().nanmean(0).nan_to_num(0)
        loadings = directions * variances.sqrt()
        noise = (total - loadings.square().sum(1)).maximum(tuning.LEAST_NOISE * total)
        precision = (1 / noise).where(noise > 1e-6, 0)
        return cls(is_differenced, centre, inverse_scale, persistence, loadings, precision)

    def applied_to(self, values: Tensor) -> Tensor:
        z = bounded(_differenced(values, self.is_differenced), self.centre, self.inverse_scale)
        is_gap = z.isnan()
        if not (is_traced(z) or is_gap.any()):
            return z
        expected, shape = _faded(z, self.persistence), (-1, *z.shape[-2:])
        innovations = (z - expected).masked_fill(is_gap, 0).reshape(shape)
        weights, unit = (
            (self.precision * ~is_gap).reshape(shape),
            torch.ones_like(self.loadings[:1]),
        )
        factors = posterior(innovations, weights, [self.loadings[None]], unit)[0]
        return (expected + (factors @ self.loadings.T).view_as(z)).where(is_gap, z)


def centre_and_inverse_scale(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and its root mean square around that, less any wild tail."""
    centre = lower_median(values, 0)[0].nan_to_num(0)
    sizes = (values - centre).abs()
    bulk = bulk_deviation(sizes)
    unit = bulk.where(bulk > 0, sizes.nan_to_num(0).amax(0))  # So that no square overflows.
    scale = unit * (sizes / unit).square().nanmean(0).sqrt().clamp_max(tuning.HEAVIEST_TAIL)
    varies = scale > 4 * torch.finfo(values.dtype).eps * centre.abs()
    return centre, (1 / scale).where(varies, 0)


def bulk_deviation(sizes: Tensor) -> Tensor:
    """For each column of absolute departures, the deviation of a normal with the same bulk."""
    last = ((~sizes.isnan()).sum(0, True) - 1).clamp_min(0)
    return sizes.sort(0)[0].gather(0, (tuning.BULK_LEVEL * last).long())[0] / tuning.BULK_QUANTILE


def bounded(values: Tensor, centre: Tensor, inverse_scale: Tensor) -> Tensor:
    return ((values - centre) * inverse_scale).clamp(-tuning.LARGEST_SIZE, tuning.LARGEST_SIZE)


def last_seen(values: Tensor) -> tuple[Tensor, Tensor]:
    """Before each time: the latest value, or NaN, and its age."""
    earlier = delayed(values, 1, torch.nan)
    times = torch.arange(values.shape[-2], device=values.device)[:, None]
    latest = (times * ~earlier.isnan()).cummax(-2)[0]
    return earlier.gather(-2, latest), times + 1 - latest


def delayed(values: Tensor, lag: int, fill: float = 0.0) -> Tensor:
    """Along time, which is the last axis but one."""
    return torch.constant_pad_nd(values, [0, 0, lag, 0], fill)[..., :-lag, :] if lag else values


def smoothed(values: Tensor, span: int) -> Tensor:
    """The mean up to each time, with weights that fall by `(span - 1) / (span + 1)` a step.

    Each round doubles the reach, so there is no loop over time, and no later value is touched.
    """
    decay, lag = (span - 1) / (span + 1), 1
    sums, total = values, torch.ones_like(values[..., :1])
    while decay**lag > torch.finfo(values.dtype).eps:
        sums, total = (part + decay**lag * delayed(part, lag) for part in (sums, total))
        lag *= 2
    return sums / total


def _differenced(values: Tensor, is_differenced: Tensor) -> Tensor:
    if not (is_traced(values) or is_differenced.any()):
        return values
    last, age = last_seen(values)
    return ((values - last) / age).where(is_differenced, values)


def _faded(z: Tensor, persistence: Tensor) -> Tensor:
    last, age = last_seen(z)
    return last.nan_to_num(0) * persistence**age


def _persistence(z: Tensor) -> Tensor:
    """`1 - E (z_t - z_s)^2 / 2 var z`, for s the time of the value before."""
    changes = (z - last_seen(z)[0]).square().nanmean(0)
    return (1 - changes / (2 * (z - z.nanmean(0)).square().nanmean(0))).nan_to_num(0, 0, 0)


def _without_spikes(values: Tensor) -> Tensor:
    """Bounded, with a gap for each value far from two like neighbours: it would hide a trend."""
    z = bounded(values, *centre_and_inverse_scale(values))
    before, after = delayed(z, 1, torch.nan), delayed(z.flip(0), 1, torch.nan).flip(0)
    is_spike = ((z - before).abs() > 1) & ((z - after).abs() > 1) & ((before - after).abs() < 0.5)
    return z.masked_fill(is_spike, torch.nan)
