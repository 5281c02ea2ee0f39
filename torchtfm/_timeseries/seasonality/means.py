"""What one series says about itself: lines across its gaps, and its means by phase."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import running_sums_
from torchtfm._timeseries.parts import in_parts

_LEAST_CYCLES = 12  # For a second season. With fewer, its means add more noise than they remove.


def folded(rows: Tensor, period: int) -> Tensor:
    """(series, cycles, period), with the last cycle padded by zeros."""
    if short := -rows.shape[1] % period:
        rows = torch.cat([rows, rows.new_zeros(len(rows), short)], 1)
    return rows.view(len(rows), -1, period)


def repeated(cycle: Tensor, length: int) -> Tensor:
    return cycle.repeat(1, -(-length // cycle.shape[1]))[:, :length]


@in_parts
def interpolated(rows: Tensor, seen: Tensor) -> Tensor:
    """Straight lines across the gaps, level ones past the ends, and zero for an empty row."""
    length = rows.shape[1]
    times = torch.arange(length, dtype=torch.int32, device=rows.device)
    before = times.where(seen, -1).cummax(1)[0]
    after = times.where(seen, length).flip(1).cummin(1)[0].flip(1)
    before = before.where(before >= 0, after).clamp_max_(length - 1)
    after = after.where(after < length, before)
    share = (times - before).to(rows.dtype).div_((after - before).clamp_min_(1)).clamp_(0, 1)
    rows = rows.where(seen, 0)
    return rows.gather(1, before.long()).lerp_(rows.gather(1, after.long()), share)


@in_parts
def phase_means(rows: Tensor, seen: Tensor, period: int) -> Tensor:
    """Each series' mean at each time's phase, or its overall mean where that was never seen."""
    sums, counts = folded(rows.where(seen, 0), period).sum(1), folded(seen, period).sum(1)
    overall = sums.sum(1, True) / counts.sum(1, True).clamp_min(1)
    return repeated((sums / counts.clamp_min(1)).where(counts > 0, overall), rows.shape[1])


@in_parts
def seasonal_profile(rows: Tensor, seen: Tensor, seasons: tuple[int, ...]) -> Tensor:
    """The seasons' added effects, free of trend, each shrunk by how well it is measured."""
    profile = torch.zeros_like(rows)
    seasons = (*seasons[:1], *(p for p in seasons[1:] if p * _LEAST_CYCLES <= rows.shape[1]))
    # The shortest goes twice, since lines across gaps miss a season that is still in the data.
    for period in (*seasons[:1], *seasons):
        rest = rows - profile
        rest.sub_(moving_average(interpolated(rest, seen), period)).mul_(seen)
        sums, counts = folded(rest, period).sum(1), folded(seen, period).sum(1).to(rows.dtype)
        squares, n_seen = rest.square_().sum(1, True), counts.sum(1, True)
        freedom = n_seen - (counts > 0).sum(1, True)
        within = (squares - (sums.square() / counts.clamp_min(1)).sum(1, True)).clamp_min(0)
        within /= freedom.clamp_min(1)
        between = (squares / n_seen.clamp_min(1) - within).clamp_min(0) * (freedom > 0)
        profile += repeated(sums * between / (counts * between + within + 1e-20), rows.shape[1])
    return profile


def moving_average(rows: Tensor, width: int) -> Tensor:
    sums = running_sums_(torch.cat([torch.zeros_like(rows[:, :1]), rows], 1))
    means = (sums[:, width:] - sums[:, :-width]).div_(width)
    early = width // 2
    ends = means[:, :1].expand(-1, early), means[:, -1:].expand(-1, width - 1 - early)
    return torch.cat([ends[0], means, ends[1]], 1)
