"""Random draws that are the same on every device, back end and process."""

import hashlib
from typing import Any

import numpy as np
import torch
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._series.peers import Peers
from torchtfm.ops._dispatch import fused

_KEYS_AT_ONCE = 1 << 18  # So that they and their copies stay in cache.
_LONGEST_SORTED = 256  # Up to here, a sort is quicker than a partition.
_EMPTY_HASH = hashlib.shake_128()  # A copy is quicker than a new one.


class _HashedSeed(ISeedSequence):
    """NumPy's own seed mixing takes longer than a small fit's draws."""

    def __init__(self, key: str) -> None:
        self._key = key.encode()

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> NDArray[Any]:
        hashed = _EMPTY_HASH.copy()
        hashed.update(self._key)
        return np.frombuffer(hashed.digest(n_words * np.dtype(dtype).itemsize), dtype)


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
        return np.random.Generator(np.random.PCG64(_HashedSeed(f"{self._seed} {purpose}")))  # type: ignore[arg-type]


def random_subsets(
    like: Tensor, random: np.random.Generator, shape: tuple[int, int], count: int
) -> Tensor:
    """Rows that hold `count` ones each, and zeros elsewhere, in the dtype and place of `like`."""
    step = max(_KEYS_AT_ONCE // shape[1], 1)
    if step >= shape[0]:
        return mark_smallest(like, random.random(shape), count)
    subsets = like.new_empty(shape)
    for part in subsets.split(step):
        part.copy_(mark_smallest(like, random.random(tuple(part.shape)), count))
    return subsets


@fused
def mark_smallest(like: Tensor, keys: NDArray[np.float64], count: int) -> Tensor:
    """1 at each row's `count` smallest keys, and 0 elsewhere, in the dtype and place of `like`."""
    is_long = keys.shape[1] > _LONGEST_SORTED
    ordered = np.partition(keys, count - 1) if is_long else np.sort(keys)
    chosen = keys <= ordered[:, count - 1, None]
    return sent(chosen, like, like.dtype)


@fused
def weigh_draws(projection: Tensor, keys: NDArray[np.float64]) -> Tensor:
    """The projection, then it times each row's counts. A key in [0, 1) draws one of the fibres."""
    samples, fibres = keys.shape
    drawn = (keys * fibres).astype(np.intp) + np.arange(0, keys.size, fibres)[:, None]
    counts = np.ones((1 + samples, fibres), np.float32)
    counts[1:] = np.bincount(drawn[keys < 1], minlength=keys.size).reshape(keys.shape)
    return sent(counts, projection).mul_(projection)
