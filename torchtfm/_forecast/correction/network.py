"""Several small perceptrons at once, on plain tensors, with their gradients written out.

No autograd is used, so a fit also runs in inference mode.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent

OUTPUTS = 3


class Network(NamedTuple):
    """`h = relu(x W_1 + b_1)`, and the output is `(h + relu(h W_2 + b_2)) W_3`, for each member."""

    first: Tensor  # (members, inputs, width)
    first_bias: Tensor  # (members, 1, width)
    second: Tensor
    second_bias: Tensor
    last: Tensor

    def __call__(self, inputs: Tensor) -> Tensor:
        """(members, examples, outputs), from (members or none, examples, inputs)."""
        return self.layers(inputs)[2] @ self.last

    def layers(self, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inputs = inputs.expand(len(self.first), -1, -1)
        lower = torch.baddbmm(self.first_bias, inputs, self.first).relu_()
        upper = torch.baddbmm(self.second_bias, lower, self.second).relu_()
        return lower, upper, lower + upper

    def gradients(self, inputs: Tensor, layers: tuple[Tensor, ...], outer: Tensor) -> Tensor:
        """As one vector, by backpropagation from `outer`, the gradient in the outputs."""
        lower, upper, hidden = layers
        in_hidden = outer @ self.last.mT
        in_upper = in_hidden * upper.sign()
        in_lower = in_hidden.baddbmm_(in_upper, self.second.mT).mul_(lower.sign())
        first, second = inputs.mT @ in_lower, lower.mT @ in_upper
        parts = first, in_lower.sum(1), second, in_upper.sum(1), hidden.mT @ outer
        return torch.cat([part.flatten() for part in parts])

    def viewing(self, vector: Tensor) -> Network:
        """One of this shape, whose weights are those of the vector."""
        parts = vector.split([weights.numel() for weights in self])
        return Network(*(part.view(own.shape) for part, own in zip(parts, self, strict=True)))


def untrained(
    members: int, inputs: int, width: int, rng: np.random.Generator, like: Tensor
) -> Network:
    """Its output is zero, which changes nothing."""

    def drawn(rows: int, columns: int, size: float) -> Tensor:
        return sent(rng.normal(0, size / math.sqrt(rows), (members, rows, columns)), like)

    first, second = drawn(inputs, width, 0.7), drawn(width, width, 0.7)
    return Network(first, drawn(1, width, 0), second, drawn(1, width, 0), drawn(width, OUTPUTS, 0))
