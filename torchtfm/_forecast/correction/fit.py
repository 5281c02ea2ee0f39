"""Fits the correction to the linear forecast's past errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent, widened
from torchtfm._forecast.correction import tuning
from torchtfm._forecast.correction.correction import Correction
from torchtfm._forecast.correction.features import Queries, Situation, features
from torchtfm._forecast.correction.network import Network
from torchtfm._forecast.correction.training import Examples, Pinball, trained
from torchtfm._forecast.correction.trust import HeldOut, judged
from torchtfm._forecast.error_quantiles import at_scores

_SEED = 0


class PastErrors(NamedTuple):
    """(series, steps, count): of the last times, as forecast from each of `steps` before."""

    errors: Tensor
    scales: Tensor
    scored: Tensor
    steps: tuple[int, ...]


def fit_correction(
    situation: Situation,
    past: PastErrors,
    identity: Tensor,
    quantiles: Tensor,
    sources: tuple[int, ...],
) -> Correction | None:
    """None unless it lowers the held-out loss. `quantiles` are of the errors over the scales."""
    rng, like, count = np.random.default_rng(_SEED), past.errors, past.errors.shape[2]
    phases = tuple(p for p in situation.seasons[:2] if p * tuning.CYCLES_FOR_PHASE <= count)
    present = int(situation.start) + situation.values.shape[1] - 1
    cells = _sampled(past, phases[0] if phases else 1, rng)
    series, knots, columns = sent(cells, like)
    blocks = cells[2] * tuning.BLOCKS // count
    folds = blocks % tuning.MEMBERS
    if len(folds) < tuning.LEAST_EXAMPLES or len(set(folds)) < tuning.MEMBERS:
        return None
    errors, scales = past.errors[series, knots, columns], past.scales[series, knots, columns]
    steps, targets = sent(past.steps, like)[knots], columns + situation.values.shape[1] - count
    means = situation.values[series, targets] - errors
    queries = Queries(series, targets - steps, steps, means, scales)
    inputs = features(situation, queries, identity, phases, present)
    centre, mixing = _decorrelation(inputs)
    ratios = (errors / scales).clamp_(-tuning.LARGEST_ERROR, tuning.LARGEST_ERROR)
    weights = _weights(past, scales, series, knots)
    by_step = (knots[:, None] == torch.arange(len(past.steps), device=like.device)).float()
    examples = Examples((inputs - centre) @ mixing, ratios[:, None], weights[:, None], by_step)
    levels = sent(tuning.LEVELS, like)
    loss = Pinball(levels, at_scores(quantiles, torch.special.ndtri(levels)))

    network = trained(examples, folds, loss, rng)
    held_out = torch.empty_like(inputs[:, :3])
    for member in range(tuning.MEMBERS):
        rows = sent(np.flatnonzero(folds == member), like)
        own = Network(*(part[member, None] for part in network))
        held_out[rows] = own(examples.inputs[rows])[0]
    by_block = sent(blocks == np.arange(tuning.BLOCKS)[:, None], like)
    held = HeldOut(held_out, examples, scales, by_block, count)
    trust = judged(held, loss, quantiles, situation.seasons)
    return trust and Correction(
        network, centre, mixing, identity, phases, present, sources, past.steps, trust
    )


def _sampled(past: PastErrors, period: int, rng: np.random.Generator) -> np.ndarray:
    """(3, examples): the series, the step's place and the time of some scored cells.

    Forecasts are mostly made at one phase, such as midnight, which may have its own habits. So
    that of the history's end gets more than its share.
    """
    n_series, n_steps, count = shape = past.errors.shape
    most, total = tuning.MOST_EXAMPLES, n_series * n_steps * count
    cells = np.stack(np.unravel_index(rng.choice(total, min(total, most), replace=False), shape))
    if period > 1:
        extra = int(min(tuning.PRESENT_SHARE * len(cells.T), tuning.MOST_REPEATS * total / period))
        moved, steps = cells[:, :extra], np.array(past.steps)
        moved[2] += (count - 1 + steps[moved[1]] - moved[2]) % period
        cells = cells[:, cells[2] < count]
    usable = past.scored & (past.scales > 0) & past.scales.isfinite()
    return cells[:, usable[tuple(sent(cells, usable))].numpy(force=True)]


def _weights(past: PastErrors, scales: Tensor, series: Tensor, knots: Tensor) -> Tensor:
    """So that the loss is in the data's units, and every series and step counts alike."""
    usual = past.scales.where(past.scored, torch.nan).nanmean(2)[series, knots]
    return (scales / usual).nan_to_num_(1).clamp_(0, tuning.LARGEST_WEIGHT)


def _decorrelation(inputs: Tensor) -> tuple[Tensor, Tensor]:
    """Many inputs are nearly alike, and gradient descent would be slow to use their differences."""
    centre = inputs.mean(0)
    centred = inputs - centre
    covariance = widened(centred.T @ centred) / len(inputs)
    units = covariance.diagonal().clamp_min(0.01).rsqrt()
    values, vectors = torch.linalg.eigh(covariance * units * units[:, None])
    mixing = units[:, None] * (vectors * (values + tuning.RIDGE).rsqrt()) @ vectors.T
    return centre, mixing.float().to(inputs.device)
