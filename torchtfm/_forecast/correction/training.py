"""Trains the network on the pinball loss, with each member blind to some stretches of time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast.correction import tuning
from torchtfm._forecast.correction.correction import corrected, stretches
from torchtfm._forecast.correction.network import Network, untrained
from torchtfm.ops._dispatch import fused

_CHECKED = 4000  # Held-out examples for each member, by which training is stopped.


class Examples(NamedTuple):
    inputs: Tensor  # (examples, inputs)
    errors: Tensor  # (examples, 1), in standard errors.
    weights: Tensor  # (examples, 1)
    steps: Tensor  # (examples, steps): 1 at each example's own.

    def at(self, rows: Tensor) -> Examples:
        return Examples(
            *(part.index_select(0, rows.flatten()).view(*rows.shape, -1) for part in self)
        )


class Pinball(NamedTuple):
    """Koenker and Bassett's (1978) loss, of the corrected quantiles."""

    levels: Tensor
    quantiles: Tensor  # Of the linear forecast's errors, at those levels.

    def losses(self, outputs: Tensor, examples: Examples) -> Tensor:
        misses = examples.errors - corrected(outputs[..., None, :], self.quantiles)
        return (misses * (self.levels - (misses < 0).float()) * examples.weights).mean(-1)

    def by_step(self, outputs: Tensor, examples: Examples, shares: Tensor) -> Tensor:
        """(shares, steps): the sums of the losses, with each of these shares of the outputs."""
        losses = torch.stack([self.losses(share * outputs, examples) for share in shares])
        return losses.flatten(1) @ examples.steps.flatten(0, -2)

    def gradient(self, outputs: Tensor, examples: Examples) -> Tensor:
        spread = self.quantiles * stretches(outputs[..., None, :], self.quantiles)
        is_above = outputs[..., :1] + spread > examples.errors
        slopes = (is_above.float() - self.levels).mul_(examples.weights)
        in_stretch = slopes * spread
        parts = slopes.sum(-1), in_stretch.sum(-1), in_stretch @ self.quantiles.sign()
        return torch.stack(parts, -1)


class AdamW(NamedTuple):
    """Loshchilov and Hutter's (2019) rule, for some steps."""

    rates: list[float]
    kept: float  # Of each weight, at each step.
    averaging: float
    fast: float = 0.1  # What the gradient's running mean forgets at each step.
    slow: float = 0.01  # And that of its square.

    @classmethod
    def after(cls, done: int, count: int) -> AdamW:
        rule = cls([], 1 - tuning.LEARNING_RATE * tuning.WEIGHT_DECAY, tuning.AVERAGING)
        steps = np.arange(done, done + count) + 1
        unbiased = np.sqrt(1 - (1 - rule.slow) ** steps) / (1 - (1 - rule.fast) ** steps)
        return rule._replace(rates=(tuning.LEARNING_RATE * unbiased).tolist())


@fused
def training_steps(
    vectors: Tensor, like: Network, examples: Examples, loss: Pinball, rows: Tensor, rule: AdamW
) -> Tensor:
    """Overwrites the weights, their running mean and Adam's two moments. `rows` has each batch."""
    weights, average, mean, square = vectors
    network = like.viewing(weights)
    for batch, rate in zip(map(examples.at, rows), rule.rates, strict=True):
        layers = network.layers(batch.inputs)
        outer = loss.gradient(layers[2] @ network.last, batch)
        gradient = network.gradients(batch.inputs, layers, outer)
        mean.lerp_(gradient, rule.fast)
        square.lerp_(gradient.square_(), rule.slow)
        weights.mul_(rule.kept).addcdiv_(mean, square.sqrt().add_(1e-8), value=-rate)
        average.lerp_(weights, rule.averaging)
    return vectors


def trained(
    examples: Examples, folds: np.ndarray, loss: Pinball, rng: np.random.Generator
) -> Network:
    """Member m never sees the examples of fold m. The running mean of the weights is kept."""
    like, members = examples.inputs, range(tuning.MEMBERS)

    def drawn(pools: list[np.ndarray], *shape: int) -> Tensor:
        return sent(np.stack([rng.choice(pool, shape) for pool in pools], -2), like)

    checked = examples.at(drawn([np.flatnonzero(folds == m) for m in members], _CHECKED))
    pools = [np.flatnonzero(folds != m) for m in members]
    start = untrained(tuning.MEMBERS, like.shape[1], tuning.WIDTH, rng, like)
    weights = torch.cat([part.flatten() for part in start])
    vectors = torch.stack([weights, weights, *[torch.zeros_like(weights)] * 2])

    def held_out_loss(tried: Network) -> float:
        """Each step takes its best share, so one with nothing to learn does not stop the rest."""
        shares = sent(tuning.SHARES_CHECKED, like)
        return float(loss.by_step(tried(checked.inputs), checked, shares).amin(0).sum())

    best, least, misses = start, held_out_loss(start), 0
    for done in range(0, tuning.MOST_STEPS, tuning.CHECK_EVERY):
        rows, rule = (
            drawn(pools, tuning.CHECK_EVERY, tuning.BATCH),
            AdamW.after(done, tuning.CHECK_EVERY),
        )
        tried = start.viewing(training_steps(vectors, start, examples, loss, rows, rule)[1])
        now = held_out_loss(tried)
        if now < least:
            best, least = Network(*(part.clone() for part in tried)), now
        elif (misses := misses + 1) > tuning.PATIENCE:
            break
    return best
