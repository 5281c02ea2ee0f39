"""Random draws that are the same on every device, back end and process."""

from __future__ import annotations

import zlib

import numpy as np
import torch

from torchtfm._series.peers import Peers


class Draws:
    """Takes one seed from torch, at first need, and derives a stream from it for each purpose."""

    def __init__(self, generator: torch.Generator | None, peers: Peers | None = None) -> None:
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(
                f"generator must be a torch.Generator or None, but is {generator!r}; "
                "use torch.Generator().manual_seed(seed)"
            )
        self._generator, self._peers = generator, peers or Peers()
        self._seed: int | None = None

    def stream(self, purpose: str) -> np.random.Generator:
        if self._seed is None:
            device = "cpu" if self._generator is None else self._generator.device
            seed = int(torch.randint(1 << 62, (), generator=self._generator, device=device))
            self._seed = self._peers.gather_integers([seed])[0][0]
        return np.random.default_rng([self._seed, zlib.crc32(purpose.encode())])
