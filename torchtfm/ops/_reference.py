"""The plain PyTorch twin of each kernel: the tests' oracle, and the code for other devices.

In the hot loop `x` is (members, times, outer, size, inner), `center` is `x` without its time axis,
and `weights` is (members, samples, outer * inner).
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

_SLAB_ELEMENTS = 1 << 22


def _slabs(x: Tensor, samples: int = 0) -> tuple[Tensor, ...]:
    """Stretches of time short enough that their copies and fibre sums stay small."""
    per_time = x[:, :1].numel() + (x.shape[0] * samples * x.shape[3] if samples else 0)
    return torch.split(x, max(64, _SLAB_ELEMENTS // max(per_time, 1)), dim=1)


def moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and range over time of (members, times, cells). A constant cell's mean is exact."""
    origin = x[:, :1]
    shift = sum((slab - origin).div_(x.shape[1]).sum(1) for slab in _slabs(x))
    return origin[:, 0] + shift, x.amax(1) - x.amin(1)


def _slab_sums(x: Tensor, center: Tensor, weights: Tensor) -> Iterator[Tensor]:
    members, _, outer, size, inner = x.shape
    samples = weights.shape[1]
    for slab in _slabs(x, samples):
        times = slab.shape[1]
        rows = (slab - center[:, None]).transpose(2, 3)
        sums = weights @ rows.reshape(members, times * size, outer * inner).mT
        yield sums.view(members, samples, times, size)


def fibre_sum(x: Tensor, center: Tensor, weights: Tensor) -> Tensor:
    return torch.cat(list(_slab_sums(x, center, weights)), dim=2)


def projected_scatter(x: Tensor, center: Tensor, weights: Tensor) -> Tensor:
    products = (sums.mT @ sums for sums in _slab_sums(x, center, weights))
    total = next(products)
    for product in products:
        total += product
    return total


def eigenvalues(matrices: Tensor, count: int, step: int) -> Tensor:
    """Eigenvalues number 0, step, ..., (count - 1) * step, largest first."""
    positions = matrices.shape[-1] - 1 - step * torch.arange(count, device=matrices.device)
    values: Tensor = torch.linalg.eigvalsh(matrices)
    return values[:, positions]


def eigenvectors(matrices: Tensor, count: int) -> Tensor:
    """The leading eigenvectors, each with its largest entry positive."""
    vectors: Tensor = torch.linalg.eigh(matrices)[1][..., -count:].flip(-1)
    peaks = vectors.gather(1, vectors.abs().argmax(1, keepdim=True))
    return (vectors * peaks.sign()).contiguous()
