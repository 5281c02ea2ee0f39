"""How far the network is believed, from its outputs on examples that it never saw."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.correction import tuning
from torchtfm._forecast.correction.correction import Trust, mean_error, stretches
from torchtfm._forecast.correction.training import Examples, Pinball
from torchtfm._forecast.error_quantiles import error_quantiles, robust_deviations


class HeldOut(NamedTuple):
    outputs: Tensor  # (examples, 3)
    examples: Examples
    scales: Tensor  # Of each example's error.
    by_block: Tensor  # (blocks, examples): whether an example lies in that stretch of time.
    n_times: int


def judged(
    held: HeldOut, loss: Pinball, quantiles: Tensor, seasons: tuple[int, ...]
) -> Trust | None:
    """None if it gains at no step. Else the linear `quantiles` are calibrated anew after it."""
    shares, by_step = _best_shares(held, loss), held.examples.steps.T
    if not shares.any():
        return None
    shares *= _believed(held.n_times, seasons[:1])
    outputs, errors = held.outputs * (shares @ by_step)[:, None], held.examples.errors[:, 0]
    left = errors - outputs[:, 0]
    left /= stretches(outputs, left)
    before, after = (
        robust_deviations(values.expand(1, len(by_step), -1), by_step[None] > 0)
        for values in (errors, left)
    )
    # These errors are of the fitted times, so only the change in their spread carries over.
    widening = (after / before).log()
    outputs[:, 1] += widening @ by_step
    left /= (widening @ by_step).exp()
    change = error_quantiles(left, held.n_times) - error_quantiles(errors, held.n_times)
    quantiles = (quantiles + change).sort()[0]

    shifts = mean_error(outputs, quantiles) * held.scales
    products, squares = (by_step @ (shifts * values) for values in (errors * held.scales, shifts))
    of_mean = (products / (squares + 1e-20)).clamp(0, 1) * _believed(held.n_times, seasons[:2])
    return Trust(shares, of_mean, widening, quantiles)


def _best_shares(held: HeldOut, loss: Pinball) -> Tensor:
    """At each step, the share of the outputs that has the least loss."""
    outputs, by_step = held.outputs, held.examples.steps.T
    tried = torch.linspace(0, 1, 9, dtype=outputs.dtype, device=outputs.device)
    losses = loss.by_step(outputs, held.examples, tried)
    least, places = losses.min(0)
    gains = least < (1 - tuning.LEAST_GAIN) * losses[0]
    shares = tried[places] * gains
    # A gain that comes and goes belongs to some regimes, and the next may be another.
    plain, ours = (
        held.by_block.float() @ loss.losses(share * outputs, held.examples)
        for share in (0, (shares @ by_step)[:, None])
    )
    by_block = (1 - ours / plain).nan_to_num(0)
    steadiness = by_block.mean().square() / (by_block.square().mean() + 1e-20)
    return (shares * steadiness * tuning.OPTIMISM).clamp_max(1)


def _believed(n_times: int, seasons: tuple[int, ...]) -> float:
    """A few cycles are alike in ways that the next need not be."""
    cycles = n_times / max(seasons, default=1)
    return cycles / (cycles + tuning.CYCLES_TO_TRUST)
