"""Nowcasts of the series that have not yet been published, so that all start from one origin."""

import functools

import torch
from torch import Tensor

from torchtfm._forecast import tuning
from torchtfm._forecast.ensemble.combination import Combination
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._forecast.history import History
from torchtfm._timeseries import ragged_edge


def nowcast(combination: Combination, history: History) -> History:
    """Each late cell takes its one-step forecast, updated by the innovations of the others."""
    values, is_constant = history.values, combination.is_constant
    late = ragged_edge.publication_lags(values[..., -tuning.LONGEST_SILENCE :])
    late = late * ((late < min(tuning.LONGEST_SILENCE, history.length)) & ~is_constant)
    count = min(int(late.max()), ragged_edge.LONGEST_EDGE, history.length - 2)
    if count <= 0:
        return history
    member, first = combination.covariance_member, history.length - count
    usable = values.masked_fill(is_constant, torch.nan)
    usable = usable if member.takes_negatives else usable.clamp_min_(0)
    extra = member.adjustment(history, 0, history.length)
    rest = member.terms.residuals(history.with_values(usable)) - extra
    # A gap with a value after it is better interpolated.
    is_late = torch.arange(count, 0, -1, device=late.device) <= late
    z = _filtered(member, rest, ~usable[..., first:].isnan(), is_late)
    z = z + extra[..., first:] + member.terms.at(history, first, count)
    nowcasts = member.terms.box_cox.inverse_mean(z).maximum(combination.floors(history))
    edge = nowcasts.where(is_late, values[..., first:])
    return history.with_values(torch.cat([values[..., :first], edge], -1))


def _filtered(member: SeasonalAR, rows: Tensor, observed: Tensor, is_late: Tensor) -> Tensor:
    """The last columns of `rows`, which the masks cover, with their late cells inferred."""
    basis, count, columns = member.basis, observed.shape[-1], []
    past, edge = basis.into(rows[..., :-count][..., -member.context_length :]), rows[..., -count:]
    cells = edge.where(observed, torch.nan)
    variance = member.variance + 1e-4 * member.variance.mean() + 1e-20
    gain = functools.partial(ragged_edge.kronecker_gain, basis, variance)
    for now in (slice(time, time + 1) for time in range(count)):
        expected = basis.out_of(member.continued(past, 1))
        updated = ragged_edge.filter_step(expected, cells[..., now], gain)
        columns.append(updated.where(is_late[..., now], edge[..., now]))
        past = torch.cat([past, basis.into(columns[-1])], -1)
    return torch.cat(columns, -1)
