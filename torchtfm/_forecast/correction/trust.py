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
    by_step: Tensor  # (steps, examples): whether an example is of that step.
    n_times: int


def judged(
    held: HeldOut, loss: Pinball, quantiles: Tensor, seasons: tuple[int, ...]
) -> Trust | None:
    """None if it gains at no step. The linear `quantiles` are then calibrated anew, on what it leaves."""
    shares, by_step = _best_shares(held, loss), held.by_step.float()
    if not shares.any():
        return None
    shares *= _believed(held.n_times, seasons[:1])
    outputs, errors = held.outputs * (shares @ by_step)[:, None], held.examples.errors[:, 0]
    left = errors - outputs[:, 0]
    left /= stretches(outputs, left)
    before, after = (
        robust_deviations(values.expand(1, len(by_step), -1), held.by_step[None])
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
    outputs, by_step = held.outputs, held.by_step.float()
    tried = torch.linspace(0, 1, 9, dtype=outputs.dtype, device=outputs.device)
    losses = torch.stack([by_step @ loss.losses(share * outputs, held.examples) for share in tried])
    least, places = losses.min(0)
    gains = least < (1 - tuning.LEAST_GAIN) * losses[0]
    return (tried[places] * tuning.OPTIMISM).clamp_max(1) * gains


def _believed(n_times: int, seasons: tuple[int, ...]) -> float:
    """A few cycles are alike in ways that the next need not be."""
    cycles = n_times / max(seasons, default=1)
    return cycles / (cycles + tuning.CYCLES_TO_TRUST)
