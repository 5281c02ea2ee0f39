"""The plain PyTorch twin of each kernel: the tests' oracle, and the code for other devices.

`x` is (batch, times, ...), and `center` is `x` without its time axis. The hot loop sees a time
point as (outer, size, inner), and `weights` is (batch, samples, outer * inner).
"""

from collections.abc import Iterator

import torch
from torch import Tensor

_SLAB_ELEMENTS = 1 << 22
MOST_MATRICES = 1 << 14  # cuSOLVER has refused batches of about twice as many.


def _slabs(x: Tensor, sums_per_time: int = 0) -> tuple[Tensor, ...]:
    """Stretches of time short enough that their copies and fibre sums stay small."""
    per_time = max(x[:, :1].numel() + sums_per_time, 1)
    return torch.split(x, max(64, _SLAB_ELEMENTS // per_time), dim=1)


def moments(x: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's mean and range over time. A constant cell's mean is exact."""
    origin = x[:, :1]
    shift = sum((slab - origin).div_(x.shape[1]).sum(1) for slab in _slabs(x))
    return (origin[:, 0] + shift).contiguous(), (x.amax(1) - x.amin(1)).contiguous()


def _slab_sums(
    x: Tensor, center: Tensor, weights: Tensor, size: int, inner: int
) -> Iterator[Tensor]:
    members, samples, fibres = weights.shape
    for slab in _slabs(x, members * samples * size):
        times = slab.shape[1]
        rows = (slab - center[:, None]).reshape(members, times, fibres // inner, size, inner)
        sums = weights @ rows.transpose(2, 3).reshape(members, times * size, fibres).mT
        yield sums.view(members, samples, times, size)


def fibre_sum(x: Tensor, center: Tensor, weights: Tensor, size: int, inner: int) -> Tensor:
    return torch.cat(list(_slab_sums(x, center, weights, size, inner)), dim=2)


def projected_scatter(x: Tensor, center: Tensor, weights: Tensor, size: int, inner: int) -> Tensor:
    products = (sums.mT @ sums for sums in _slab_sums(x, center, weights, size, inner))
    total = next(products)
    for product in products:
        total += product
    return total


def mode_scatter(x: Tensor, center: Tensor, size: int, inner: int) -> Tensor:
    """The outer products of the centred fibres themselves, added over fibres and time."""
    total = x.new_zeros(len(x), size, size)
    for slab in _slabs(x):
        rows = (slab - center[:, None]).reshape(len(x), -1, size, inner).transpose(1, 2).flatten(2)
        total += rows @ rows.mT
    return total


def eigenvalues(matrices: Tensor, count: int, step: int) -> Tensor:
    """Eigenvalues number 0, step, ..., (count - 1) * step, largest first."""
    positions = matrices.shape[-1] - 1 - step * torch.arange(count, device=matrices.device)
    values = torch.cat([torch.linalg.eigvalsh(part) for part in matrices.split(MOST_MATRICES)])
    return values[:, positions]


def eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, for a batch of any length."""
    parts = [torch.linalg.eigh(part) for part in matrices.split(MOST_MATRICES)]
    values, vectors = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
    return values, vectors


def eigenvectors(matrices: Tensor, count: int) -> Tensor:
    """The leading eigenvectors, each with its largest entry positive."""
    vectors = eigenpairs(matrices)[1][..., -count:].flip(-1)
    peaks = vectors.gather(1, vectors.abs().argmax(1, keepdim=True))
    return (vectors * peaks.sign()).contiguous()
