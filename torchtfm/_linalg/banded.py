"""Symmetric matrices whose r x r blocks vanish away from the diagonal.

Such a matrix is kept as its band, (n, width, r, r), in which `band[s, k]` is block (s, s + k).
"""

import torch
from torch import Tensor

from torchtfm.ops._dispatch import fused


def band_of(matrix: Tensor, size: int, width: int) -> Tensor:
    """Of a dense matrix with blocks of this size. Blocks past its edge are zero."""
    rows = torch.constant_pad_nd(matrix, (0, (width - 1) * size))
    return _diagonals(rows, size, width)


def matrix_of(band: Tensor) -> Tensor:
    """The dense matrix, without any blocks past its edge."""
    rows = _rows(band)
    return _symmetric(rows[:, : len(rows)])


def inverse_root(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of each dense one's Cholesky factor, and its log determinant, or else NaN."""
    roots, failures = torch.linalg.cholesky_ex(matrices)
    unit = torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device)
    log_dets = 2 * roots.diagonal(0, -2, -1).log().sum(-1).masked_fill(failures != 0, torch.nan)
    return torch.linalg.solve_triangular(roots, unit, upper=False), log_dets


@fused
def solve_banded(band: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a positive definite matrix and (n, r, count) right-hand sides.

    Gives the solutions, the band of the inverse, and the log of the determinant, which is NaN if
    the matrix is not positive definite. The width must be 2 or more.
    """
    length, width, size, _ = band.shape
    spare, side = -length % (width - 1), (width - 1) * size
    filler = band_of(torch.eye(size, dtype=band.dtype, device=band.device), size, width)
    # Stretches of `width - 1` blocks touch only their neighbours.
    rows = _rows(torch.cat([band, filler.expand(spare, -1, -1, -1)]).unflatten(0, (-1, width - 1)))
    targets = torch.constant_pad_nd(targets, (0, 0, 0, 0, 0, spare)).reshape(len(rows), side, -1)
    solutions, own, beside, log_det = _reduced(
        _symmetric(rows[..., :side]), rows[..., side:], targets
    )
    inverse = _diagonals(torch.cat([own, beside], -1), size, width).flatten(0, 1)
    return solutions.view(length + spare, size, -1)[:length], inverse[:length], log_det


def _reduced(own: Tensor, beside: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
    """Cyclic reduction (Heller, 1976) of the blocks (i, i) and (i, i + 1), in log n rounds.

    Each round eliminates the odd blocks at once, and leaves a like system in the even ones.
    """
    count = len(own)
    if count == 1:
        inverse, log_det = _inverted(own)
        return inverse @ targets, inverse, torch.zeros_like(beside), log_det
    if count % 2:
        unit = torch.eye(own.shape[-1], dtype=own.dtype, device=own.device)
        own = torch.cat([own, unit[None]])
        beside, targets = (torch.cat([one, torch.zeros_like(one[:1])]) for one in (beside, targets))
    inverse, log_det = _inverted(own[1::2])
    left, right = beside[::2].mT, beside[1::2]
    on_left, on_right, alone = inverse @ left, inverse @ right, inverse @ targets[1::2]
    even, even_own, even_beside, rest = _reduced(
        own[::2] - left.mT @ on_left - _previous(right.mT @ on_right),
        -left.mT @ on_right,
        targets[::2] - left.mT @ alone - _previous(right.mT @ alone),
    )
    odd = alone - on_left @ even - on_right @ _next(even)
    with_left = -on_left @ even_own - on_right @ even_beside.mT
    with_right = -on_left @ even_beside - on_right @ _next(even_own)
    odd_own = inverse - with_left @ on_left.mT - with_right @ on_right.mT
    pairs = (even, odd), (even_own, odd_own), (with_left.mT, with_right)
    return *(torch.stack(pair, 1).flatten(0, 1)[:count] for pair in pairs), log_det + rest


def _inverted(matrices: Tensor) -> tuple[Tensor, Tensor]:
    roots, log_dets = inverse_root(matrices)
    return roots.mT @ roots, log_dets.sum()


def _previous(blocks: Tensor) -> Tensor:
    return torch.constant_pad_nd(blocks[:-1], (0, 0, 0, 0, 1, 0))


def _next(blocks: Tensor) -> Tensor:
    return torch.constant_pad_nd(blocks[1:], (0, 0, 0, 0, 0, 1))


def _rows(band: Tensor) -> Tensor:
    """The rows of the matrix, with zeros left of the blocks on its diagonal."""
    *batch, length, width, size, _ = band.shape
    rows = band.new_zeros(*batch, length * size, (length + width - 1) * size)
    _diagonals(rows, size, width).copy_(band)
    return rows


def _diagonals(rows: Tensor, size: int, width: int) -> Tensor:
    """A view of the band within rows that are long enough to hold it."""
    *batch, down, across = rows.stride()
    shape = *rows.shape[:-2], rows.shape[-2] // size, width, size, size
    return rows.as_strided(shape, (*batch, size * (down + across), size * across, down, across))


def _symmetric(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).mT
