"""Nesterov's momentum for a slow alternation, restarted whenever it overshoots."""

from collections.abc import Sequence

import torch
from torch import Tensor

_PLAIN_STEPS = 5  # A quick run is over before momentum could help it.


class Momentum:
    """The restart is that of O'Donoghue and Candes (2015), and needs no loss and no wait."""

    def __init__(self) -> None:
        self._last: Sequence[Tensor] = ()
        self._steps = 0
        self._run: Tensor | int = 0

    def next_start(self, start: Sequence[Tensor], result: Sequence[Tensor]) -> list[Tensor]:
        """Where the next sweep begins, after one that went from `start` to `result`."""
        last, self._last, self._steps = self._last, result, self._steps + 1
        if self._steps <= _PLAIN_STEPS:
            return list(result)
        strides = [new - old for new, old in zip(result, last, strict=True)]
        slopes = [((r - s) * v).sum() for r, s, v in zip(result, start, strides, strict=True)]
        self._run = run = (self._run + 1) * (torch.stack(slopes).sum() > 0)
        weight = run / (run + 3)
        return [new + weight * stride for new, stride in zip(result, strides, strict=True)]
