"""Smooths a periodogram, with a bandwidth that grows with the frequency."""

import itertools

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.change_basis import turn

_LONGEST_EXACT = 384
_RUNS_PER_INDEX = 16  # On a longer axis, coordinates are pooled in runs of index / 16.


class SpectrumSmoother:
    """Averages along one axis over neighbours in log index, with a Gaussian of this `width`.

    So the leading coordinates keep their own values, and late ones share.
    """

    def __init__(self, length: int, width: float, like: Tensor) -> None:
        edges = [0]
        while edges[-1] < length:
            run = edges[-1] // _RUNS_PER_INDEX if length > _LONGEST_EXACT else 1
            edges.append(min(length, edges[-1] + max(1, run)))
        bounds = torch.tensor(edges, dtype=torch.float64, device="cpu")
        sizes, position = bounds.diff(), ((bounds[:-1] + bounds[1:] + 1) / 2).log()
        weights = torch.exp(-0.5 * ((position[:, None] - position) / width) ** 2)
        weights = weights.where(weights > 1e-8, 0)  # Denormal products are very slow.
        self._weights = sent(weights / (sizes @ weights), like)
        self._edges = edges
        self._runs = sent(torch.repeat_interleave(sizes.long()), like)

    def __call__(self, values: Tensor, out: Tensor) -> Tensor:
        """Smooths the first axis and moves it to the end, in the memory of `out`."""
        values, out = values.view(len(self._runs), -1), out.view(-1, len(self._runs))
        if len(self._weights) == len(values):
            return turn(values.T, self._weights, out)
        sums = torch.stack([values[a:b].sum(0) for a, b in itertools.pairwise(self._edges)])
        return torch.gather(sums.T @ self._weights, 1, self._runs.expand_as(out), out=out)
