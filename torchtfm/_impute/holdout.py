"""Observed cells that are held out, in the same shapes as the real gaps, to judge fills by."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._impute import tuning
from torchtfm._impute.gap_kinds import BLACKOUT, KINDS, blackouts, gap_kinds
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._impute.stacking import Floats, stacking_weights
from torchtfm._linalg.gaps import count_by_series
from torchtfm._timeseries.parts import in_parts

_MOST_JUDGED = 1 << 16
_TRIES, _TRIES_IN_PLACE = 20, 5


class Holdout:
    """Values and errors are small host arrays, with one entry for each cell that is judged."""

    def __init__(self, panel: MaskedPanel, rng: np.random.Generator) -> None:
        length = panel.observed.shape[1]
        held = _choose(panel.observed, panel.period, rng) & (panel.box_cox.scale > 0)
        self.kept = panel.observed & ~held
        cells = held.flatten().nonzero()[:, 0]
        self.cells = cells[:: 1 + len(cells) // _MOST_JUDGED].clone()
        (self.truth,) = self.values([panel.box_cox.linear(panel.z)])
        places, self.kinds = torch.stack([self.cells, gap_kinds(self.kept).take(self.cells)]).numpy(
            force=True
        )
        self.series, self.times = np.divmod(places, length)
        stretches = (self.series * length + self.times) * tuning.BLOCKS_PER_SERIES // length
        # In a blackout all series miss the same news.
        self.blocks = np.where(self.kinds == BLACKOUT, self.times, stretches)
        few = tuning.RARE_KIND * len(self.kinds)
        self._common = [kind for kind in KINDS if np.sum(self.kinds == kind) > few]

    def values(self, panels: Iterable[Tensor]) -> Floats:
        """A row for each (series, T) panel, which may be overwritten once the next is asked for."""
        found = torch.stack([rows.take(self.cells) for rows in panels])
        return found.numpy(force=True).astype(np.float64)

    def errors(self, fills: Iterable[Tensor]) -> Floats:
        errors: Floats = self.values(fills) - self.truth
        return errors

    def losses(self, error: Floats) -> Floats:
        """The mean square for each kind of gap that is not rare."""
        return np.array([np.square(error[self.kinds == kind]).mean() for kind in self._common])

    def weights(self, errors: list[Floats], priors: Floats) -> Floats:
        """(kinds, fills), as `priors` is. A rare kind is judged on all cells together."""
        stacked, weights = np.stack(errors), []
        for kind, prior in zip(KINDS, priors, strict=True):
            chosen = (self.kinds == kind) | (kind not in self._common)
            weights.append(stacking_weights(stacked[:, chosen], self.blocks[chosen], prior))
        return np.stack(weights)


def _choose(observed: Tensor, period: int, rng: np.random.Generator) -> Tensor:
    """Copies of the gaps, moved in time by whole seasons, and thinned."""
    (n_series, length), counts = observed.shape, count_by_series(observed)
    gaps = ~observed & (counts > 0)
    least, most = tuning.HELD_OUT_SHARES
    wanted = int(counts.sum()) * min(max(least, tuning.ENOUGH_HELD_OUT / observed.numel()), most)
    held, n_held = torch.zeros_like(observed), 0
    for attempt in range(_TRIES):
        # Gaps that are few, or that come with the season, must go further afield, and multiply.
        is_short = attempt >= _TRIES_IN_PLACE
        step = 1 if is_short else period
        shift = step * int(rng.uniform(0.1, 0.9) * length / step + 0.5)
        moved = (gaps | held if is_short else gaps).roll(shift, 1)
        moved = moved.roll(int(rng.integers(n_series)), 0) if is_short else moved
        free = moved & observed & ~held
        share = min(wanted / 2, wanted - n_held) / free.count_nonzero().clamp_min(1).float()
        more = held | (free & _some_runs(moved, counts, share, rng))
        held = more.where(counts - count_by_series(more) >= tuning.LEAST_KEPT * counts, held)
        n_held = int(held.count_nonzero())
        if n_held > 0.8 * wanted:
            break
    return held


def _some_runs(gaps: Tensor, counts: Tensor, share: Tensor, rng: np.random.Generator) -> Tensor:
    """Keeps or drops each run of gaps whole, and each blackout too."""
    by_series, by_time = (
        sent(rng.random(size, np.float32), gaps, torch.float32) for size in gaps.shape
    )
    is_partial = ~blackouts(~gaps & (counts > 0))
    return _drawn(gaps, by_series[:, None], by_time, is_partial.to(by_time), share)


@in_parts
def _drawn(
    gaps: Tensor, by_series: Tensor, by_time: Tensor, is_partial: Tensor, share: Tensor
) -> Tensor:
    starts = gaps.clone()
    starts[:, 1:] &= ~gaps[:, :-1]
    start = torch.arange(gaps.shape[1], device=gaps.device).where(starts, 0).cummax(1)[0]
    return by_time[start].addcmul_(is_partial[start], by_series).frac_() < share
