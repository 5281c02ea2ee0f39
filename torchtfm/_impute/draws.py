"""Draws around a fill, as wide as its errors on held-out cells were."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._impute.filler import Filler
from torchtfm._impute.gap_kinds import KINDS, by_kind, gap_kinds
from torchtfm._impute.masked_panel import Gappy
from torchtfm._impute.stacking import Floats
from torchtfm._impute.stochastic_em import Chain
from torchtfm._timeseries.seasonality.means import repeated

_PROBES = 8
_LEVEL = 0.9
_STUDENT_QUANTILE = 1.8595  # Of |t| at that level, with as many degrees of freedom as probes.
_PRIOR_BLOCKS = 6  # A width rests on its own cells once they come from more blocks than this.
_MARGIN = 1.15  # Held-out cells lie among seen ones, and chose the blend, so they flatter it.


def gap_draws(panel: Gappy, filler: Filler, rng: np.random.Generator) -> Iterator[Tensor]:
    """Endless (series, T) draws in linear units.

    Their shape in time and across series is that of the best field. A field has one variance for
    all times and smooths over series, so the width is set for each series, phase and kind of gap.
    """
    best: deque[Chain] = deque(maxlen=1)
    fill = filler.fill(best.append)
    chain, units = best.pop(), panel.units
    variance = chain.variance()
    widths = _widths(panel, filler, chain, variance, rng)
    centre = units.z_of(fill, variance)
    del fill
    for deviation in chain.deviations(panel.seen, rng):
        yield units.linear(centre.addcmul(widths, deviation))


def _widths(
    panel: Gappy, filler: Filler, chain: Chain, variance: Tensor, rng: np.random.Generator
) -> Tensor:
    z, held = panel.z, filler.held
    guesses = torch.zeros_like(z).flatten()
    guesses[held.cells] = sent(held.truth + filler.held_out_error(), z)
    guessed = panel.units.z_of(guesses.view_as(z), variance)
    probes = map(held.values, itertools.islice(chain.deviations(held.kept, rng), _PROBES))
    expected = np.sqrt(np.mean(np.square(list(probes)), 0))
    misses = np.abs(held.values(guessed - z)) / np.maximum(expected, 1e-20)

    doubt = _PRIOR_BLOCKS * (len(misses) + 1) / (len(np.unique(held.blocks)) + 1)
    by_series, misses = _factors(misses, held.series, len(z), doubt)
    by_phase, misses = _factors(misses, held.times % panel.period, panel.period, doubt)
    overall = _quantile(misses, _STUDENT_QUANTILE, doubt)
    quantiles = [_quantile(misses[held.kinds == kind], overall, doubt) for kind in KINDS]
    widths = by_kind(gap_kinds(panel.seen), sent(quantiles, z)).mul_(_MARGIN / _STUDENT_QUANTILE)
    widths *= sent(by_series, z)[:, None]
    return widths.mul_(repeated(sent(by_phase, z)[None], z.shape[1]))


def _factors(
    misses: Floats, groups: NDArray[np.int64], count: int, doubt: float
) -> tuple[Floats, Floats]:
    """Each group's relative size of miss, and each miss over that of the rest of its group."""
    if not misses.any():
        return np.ones(count), misses
    relative = np.minimum(misses / misses.mean(), 10)
    sums = np.bincount(groups, relative, count) + doubt
    sizes = np.bincount(groups, minlength=count) + doubt
    return sums / sizes, misses * (sizes[groups] - 1) / (sums[groups] - relative)


def _quantile(misses: Floats, prior: float, doubt: float) -> float:
    share = len(misses) / (len(misses) + doubt)
    return share * float(np.quantile(misses, _LEVEL)) + (1 - share) * prior if share else prior
