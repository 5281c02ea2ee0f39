"""Draws around a fill, as wide as its errors on held-out cells were."""

import itertools
from collections import deque
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._impute import tuning
from torchtfm._impute.filler import Filler
from torchtfm._impute.gap_kinds import KINDS, by_kind, gap_kinds
from torchtfm._impute.masked_panel import MaskedPanel
from torchtfm._impute.stacking import Floats
from torchtfm._impute.stochastic_em import StochasticEM
from torchtfm._timeseries.seasonality.means import repeated

_PROBES, _LEVEL = 8, 0.9
_STUDENT_QUANTILE = 1.8595  # Of |t| at that level, with as many degrees of freedom as probes.


def gap_draws(
    panel: MaskedPanel, filler: Filler, rng: np.random.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Endless (series, T) draws in linear units, each with the fill that it lies around.

    Their shape in time and across series is that of the best Gaussian process. That has one
    variance for all times, so the width is calibrated for each series, phase and kind of gap.
    """
    best: deque[StochasticEM] = deque(maxlen=1)
    fill = filler.fill(best.append)
    em, box_cox = best.pop(), panel.box_cox
    variance = em.variance()
    widths = _widths(panel, filler, em, variance, rng)
    centre = box_cox.z_of(fill, variance)
    for deviation in em.deviations(panel.observed, rng):
        yield box_cox.linear(centre.addcmul(widths, deviation)), fill


def _widths(
    panel: MaskedPanel, filler: Filler, em: StochasticEM, variance: Tensor, rng: np.random.Generator
) -> Tensor:
    z, held = panel.z, filler.held
    fills = torch.zeros_like(z).flatten()
    fills[held.cells] = sent(held.truth + filler.held_out_error(), z)
    fills_in_z = panel.box_cox.z_of(fills.view_as(z), variance)
    probes = held.values(itertools.islice(em.deviations(held.kept, rng), _PROBES))
    expected = np.sqrt(np.mean(np.square(probes), 0))
    errors = np.abs(held.values([fills_in_z - z])[0]) / np.maximum(expected, 1e-20)

    prior_count = tuning.PRIOR_BLOCKS * (len(errors) + 1) / (len(np.unique(held.blocks)) + 1)
    by_series, errors = _factors(errors, held.series, len(z), prior_count)
    by_phase, errors = _factors(errors, held.times % panel.period, panel.period, prior_count)
    overall = _quantile(errors, _STUDENT_QUANTILE, prior_count)
    quantiles = [_quantile(errors[held.kinds == kind], overall, prior_count) for kind in KINDS]
    widths = by_kind(gap_kinds(panel.observed), sent(quantiles, z))
    widths *= tuning.DRAW_MARGIN / _STUDENT_QUANTILE
    widths *= sent(by_series, z)[:, None]
    return widths.mul_(repeated(sent(by_phase, z)[None], z.shape[1]))


def _factors(
    errors: Floats, groups: NDArray[np.int64], count: int, prior_count: float
) -> tuple[Floats, Floats]:
    """Each group's relative size of error, and each error over that of the rest of its group."""
    if not errors.any():
        return np.ones(count), errors
    relative = np.minimum(errors / errors.mean(), 10)
    sums = np.bincount(groups, relative, count) + prior_count
    sizes = np.bincount(groups, minlength=count) + prior_count
    return sums / sizes, errors * (sizes[groups] - 1) / (sums[groups] - relative)


def _quantile(errors: Floats, prior: float, prior_count: float) -> float:
    share = len(errors) / (len(errors) + prior_count)
    return share * float(np.quantile(errors, _LEVEL)) + (1 - share) * prior if share else prior
