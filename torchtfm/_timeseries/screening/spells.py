"""Departures that last: a slump that is over, and a break to a level that a series never had."""

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import PER_MEDIAN_DEVIATION, lower_median
from torchtfm._timeseries.screening import tuning
from torchtfm._timeseries.screening.neighbours import median_of_three
from torchtfm._timeseries.screening.norms import Norms
from torchtfm._timeseries.smoothing import interpolated


def slumps(z: Tensor, spread: Tensor) -> Tensor:
    """The cells of each series' own slumps and of the panel's, for deseasonalised z."""
    found = _slumps(z, spread)
    if len(z) > 2:
        changes = lower_median(z - lower_median(z, 1), 0)
        found |= _slumps(changes, lower_median(spread, 0) / len(z) ** 0.25)
    return found & ~z.isnan()


def before_breaks(z: Tensor, norms: Norms, is_later: bool = False) -> Tensor:
    """The times before a series left its whole range in one wild step, and stayed away.

    A break that the panel shares is none. If z `is_later` than the fit, the range includes the
    fit's, and a break before z marks its first time.
    """
    seen, margin, usual = ~z.isnan(), norms.limit * norms.spread, norms.scale.usual
    span = z.nan_to_num(-torch.inf).amax(1, True) - z.nan_to_num(torch.inf).amin(1, True)
    if not (is_later or (span > margin).any()):
        return torch.zeros_like(seen)
    gaps = []
    for sign in (-1, 1):
        past = torch.constant_pad_nd(
            (sign * z).nan_to_num(-torch.inf).cummax(1)[0], [1, -1], -torch.inf
        )
        if is_later:
            past = past.maximum((sign * usual).amax(1, True))
            past[:, :1] += tuning.STALE_RANGES * usual.diff()
        future = (sign * z).nan_to_num(torch.inf).flip(1).cummin(1)[0].flip(1)
        gaps.append((future - past).nan_to_num_(0, 0, 0).clamp_min_(0).mul_(seen))
    size, time = gaps[0].maximum(gaps[1]).div_(margin).max(1, True)
    rise = (gaps[1] - gaps[0]).gather(1, time) / norms.spread
    is_own = size > (tuning.FELLOW_RATIO * -lower_median(-size, 0)).clamp_min(1)
    before = seen.cumsum(1).gather(1, time) - 1
    is_own &= (is_later | (before >= tuning.LEAST_ERRORS)) & (seen.sum(1, True) > before + 1)
    is_own &= ~norms.is_within_noise(z.gather(1, time), rise, tuning.BREAK_FACTOR)
    return is_own & (torch.arange(z.shape[1], device=z.device) < time.clamp_min(1))


def _slumps(z: Tensor, spread: Tensor) -> Tensor:
    """Among the few series that ever go far from their long trend."""
    found = torch.zeros_like(z, dtype=torch.bool)
    if z.shape[1] < 2 * tuning.TREND_BLOCKS:
        return found
    level = median_of_three(interpolated(z, ~z.isnan()))
    least = spread / 2  # About the deviation of the noise.
    rows = (level.amax(1) - level.amin(1) > tuning.SLUMP_DEPTH * least[:, 0]).nonzero()[:, 0]
    if not len(rows):
        return found
    z, level = z[rows], level[rows]
    rest = level - _trend(z)
    sizes = rest.abs().masked_fill_(z.isnan(), torch.nan)
    deviation = (lower_median(sizes, 1) * PER_MEDIAN_DEVIATION).maximum(least[rows])
    deep = (sizes > tuning.SLUMP_DEPTH * deviation).any(1).nonzero()[:, 0]
    if len(deep):
        found[rows[deep]] = _episodes(level[deep], rest[deep], deviation[deep])
    return found


def _episodes(level: Tensor, rest: Tensor, deviation: Tensor) -> Tensor:
    """Runs that began abruptly, have ended, and are not a habit."""
    steps = level.diff(prepend=level[:, :1])
    found = torch.zeros_like(rest, dtype=torch.bool)
    for sign in (-1, 1):
        depth = sign * rest
        is_out, is_deep = (
            depth > tuning.SLUMP_EDGE * deviation,
            depth > tuning.SLUMP_DEPTH * deviation,
        )
        deepest = depth.amax(1, True)
        if sign > 0:  # An epidemic builds up and fades, and a change of units does neither.
            is_sudden = runs_with(is_out, steps > tuning.LEAST_BOOM)
            is_sudden &= runs_with(is_out, steps.roll(-1, 1) < -tuning.LEAST_BOOM)
        else:
            is_sudden = runs_with(is_out, steps + steps.roll(1, 1) < -deepest / 2)
        like = runs_with(is_out, depth > deepest / 2)
        is_rare = (like[:, 1:] & ~like[:, :-1]).sum(1, True) <= tuning.MOST_SLUMPS
        is_end = torch.zeros_like(found)
        is_end[:, :1] = is_end[:, -tuning.LEAST_TO_HOLD :] = True
        found |= runs_with(is_out, is_deep) & is_sudden & is_rare & ~runs_with(is_out, is_end)
    return found


def _trend(z: Tensor) -> Tensor:
    """Siegel's (1982) repeated-median line, through the medians of blocks."""
    count, length = tuning.TREND_BLOCKS, z.shape[1]
    width = length // count
    blocks = lower_median(z[:, -count * width :].reshape(len(z), count, width), 2)
    places = torch.arange(count, device=z.device, dtype=z.dtype)
    slopes = (blocks - blocks.mT) / (places[:, None] - places)
    slope = lower_median(lower_median(slopes, 2), 1)[:, 0].nan_to_num_(0) / width
    line = slope * torch.arange(length, device=z.device, dtype=z.dtype)
    return line + lower_median(z - line, 1)


def runs_with(runs: Tensor, marks: Tensor) -> Tensor:
    """The runs of true cells that hold a mark."""
    times = torch.arange(1, runs.shape[1] + 1, device=runs.device, dtype=torch.int32)

    def since(runs: Tensor, marks: Tensor) -> Tensor:
        return (times * (marks & runs)).cummax(1)[0] > (times * ~runs).cummax(1)[0]

    return since(runs, marks) | since(runs.flip(1), marks.flip(1)).flip(1)
