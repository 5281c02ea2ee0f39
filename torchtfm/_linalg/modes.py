"""Products along modes."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

Loadings: TypeAlias = Sequence[Tensor]

_LARGEST_MERGED = 2048


def select_members(mask: Tensor, these: Sequence[Tensor], those: Sequence[Tensor]) -> list[Tensor]:
    """Each mode's matrix from `these` for the members in `mask`, and from `those` for the rest."""
    return [a.where(mask[:, None, None], b) for a, b in zip(these, those, strict=True)]


def rowwise_kron(parts: Sequence[Tensor]) -> Tensor:
    """Row b is the Kronecker product of each part's row b."""
    product = parts[0]
    for part in parts[1:]:
        product = (product.unsqueeze(-1) * part.unsqueeze(-2)).flatten(-2)
    return product


def kronecker(parts: Sequence[Tensor]) -> Tensor:
    """Along every axis. `torch.kron` refuses some strides, even of axes of length 1."""
    product = parts[0]
    for part in parts[1:]:
        left = product.reshape([n for size in product.shape for n in (size, 1)])
        right = part.reshape([n for size in part.shape for n in (1, size)])
        sizes = [a * b for a, b in zip(product.shape, part.shape, strict=True)]
        product = (left * right).reshape(sizes)
    return product


def multiply_modes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """(..., T, m_1, ..., m_K) by a (..., m_k, n_k) for each mode: (..., T, n_1, ..., n_K)."""
    n_batch = x.ndim - len(matrices) - 1
    batch, n_times = x.shape[:n_batch], x.shape[n_batch]
    result = [matrix.shape[-1] for matrix in matrices]
    # A merged matrix larger than the data costs more than it saves. torch.compile needs the list.
    length = _LARGEST_MERGED if torch.compiler.is_compiling() else n_times  # Which may vary.
    numbers = length * math.prod([max(matrix.shape[-2:]) for matrix in matrices])
    matrices = _merged(matrices, min(numbers, _LARGEST_MERGED))
    sizes = [matrix.shape[-2] for matrix in matrices]
    # What shrinks the data most goes first, and what swells them last.
    for mode in sorted(range(len(sizes)), key=lambda k: matrices[k].shape[-1] / sizes[k]):
        matrix, before = matrices[mode], n_times * math.prod(sizes[:mode])
        if mode == len(sizes) - 1:
            x = x.reshape(*batch, before, sizes[mode]) @ matrix
        else:
            after = math.prod(sizes[mode + 1 :])
            x = matrix.mT.unsqueeze(-3) @ x.reshape(*batch, before, sizes[mode], after)
        sizes[mode] = matrix.shape[-1]
    return x.reshape(*batch, n_times, *result)


def _merged(matrices: Sequence[Tensor], largest: int) -> Sequence[Tensor]:
    """Short last modes as one, which spares the mode before them a vast batch of tiny products."""
    while len(matrices) > 1:
        *rest, first, second = matrices
        (m, n), (p, q) = first.shape[-2:], second.shape[-2:]
        if m * n * p * q > largest:
            break
        product = first[..., :, None, :, None] * second[..., None, :, None, :]
        matrices = [*rest, product.flatten(-2).flatten(-3, -2)]
    return matrices


def sum_by_row(cells: Tensor, mode: int) -> Tensor:
    """From (d_1, ..., d_K) to (d_k,)."""
    return cells.movedim(mode, 0).reshape(cells.shape[mode], -1).sum(1)


def common_component(factors: Tensor, loadings: Loadings) -> Tensor:
    return multiply_modes(factors, [a.mT for a in loadings])


def multiply_mode(x: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """(batch, T, d_1, ..., d_K) by one mode's (batch, d_k, n), which turns d_k into n."""
    before, (size, *later) = x.shape[1 : mode + 2], x.shape[mode + 2 :]
    rows = x.reshape(len(x), math.prod(before), size, math.prod(later))
    product = matrix.mT[:, None] @ rows if later else rows[..., 0] @ matrix
    return product.view(len(x), *before, matrix.shape[-1], *later)
