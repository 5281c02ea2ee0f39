"""A product with a matrix that is diagonal in a `BandedBasis`, between an FFT and its inverse."""

import itertools

import torch
from torch import Tensor

from torchtfm.ops._dispatch import kernel


@kernel
def band_filter(
    waves: Tensor, twiddle: Tensor, matrices: Tensor, diagonal: Tensor, starts: tuple[int, ...]
) -> Tensor:
    """Overwrites the waves. Complex numbers are pairs of real ones.

    Args:
        waves: (series, length // 2 + 1, 2), as `Cosines` has them before its `twiddle`.
        matrices: For each band, its modes' bases, flattened and end to end.
        diagonal: (length, modes...).
        starts: The first frequency of each band.
    """
    (length, *modes), half = diagonal.shape, waves.shape[1]
    turned = torch.view_as_complex(waves).mul_(torch.view_as_complex(twiddle))
    cosines = torch.cat([waves[..., 0], -waves[:, 1 : length - half + 1, 1].flip(1)], 1)
    for flat, (first, end) in zip(matrices, itertools.pairwise([*starts, length]), strict=True):
        bases = [
            part.view(n, n)
            for part, n in zip(flat.split([n * n for n in modes]), modes, strict=True)
        ]
        part = cosines[:, first:end]
        for basis in bases:
            part = part.reshape(len(basis), -1).T @ basis
        part = part.mul_(diagonal[first:end].view_as(part))
        for basis in bases[::-1]:
            part = basis @ part.view(-1, len(basis)).T
        cosines[:, first:end] = part.view(-1, end - first)
    waves[..., 0], waves[:, 1:, 1] = cosines[:, :half], -cosines[:, length - half + 1 :].flip(1)
    turned.div_(torch.view_as_complex(twiddle))
    return waves
