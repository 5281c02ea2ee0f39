"""Departures that last: a slump that is over, and a break to a level that a series never had."""

import torch
from torch import Tensor

from torchtfm._linalg.deterministic import PER_MEDIAN_DEVIATION
from torchtfm._linalg.gaps import count_by_series, may_hold
from torchtfm._linalg.order import lower_median
from torchtfm._timeseries.screening import tuning
from torchtfm._timeseries.screening.neighbours import median_of_three
from torchtfm._timeseries.screening.norms import Norms
from torchtfm._timeseries.smoothing import interpolated
from torchtfm.ops._dispatch import kernel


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
    if not (is_later or may_hold(span > margin)):
        return torch.zeros_like(seen)
    ranges = z.new_full((len(z), 4), -torch.inf)
    if is_later:
        ends = torch.cat([-usual.amin(1, True), usual.amax(1, True)], 1)
        ranges = torch.cat([ends + tuning.STALE_RANGES * usual.diff(), ends], 1)
    gaps = breaches(z, ranges)
    size, time = gaps.abs().div_(margin).max(1, True)
    rise, times = gaps.gather(1, time) / norms.spread, torch.arange(z.shape[1], device=z.device)
    is_own = size > (tuning.FELLOW_RATIO * -lower_median(-size, 0)).clamp_min(1)
    before = count_by_series(seen & (times <= time)) - 1
    is_own &= (is_later | (before >= tuning.LEAST_ERRORS)) & (count_by_series(seen) > before + 1)
    is_own &= ~norms.is_within_noise(z.gather(1, time), rise, tuning.BREAK_FACTOR)
    return is_own & (times < time.clamp_min(1))


@kernel
def breaches(z: Tensor, ranges: Tensor) -> Tensor:
    """At each time, how far all from then on lies above all before it, or else below.

    `ranges` has the greatest -z and z that came before the first time, and then before the others.
    """
    found = torch.zeros_like(z)
    for is_up, sign in enumerate((-1, 1)):
        past = (sign * z[:, :-1]).nan_to_num(-torch.inf).cummax(1)[0]
        past = torch.cat([ranges[:, is_up, None], past.maximum(ranges[:, 2 + is_up, None])], 1)
        future = (sign * z).nan_to_num(torch.inf).flip(1).cummin(1)[0].flip(1)
        found += sign * (future - past).nan_to_num_(0, 0, 0).clamp_min_(0)
    return found.masked_fill_(z.isnan(), 0)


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
