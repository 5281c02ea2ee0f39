"""Products along modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from torch import Tensor

Loadings: TypeAlias = Sequence[Tensor]


def select_members(mask: Tensor, these: Sequence[Tensor], those: Sequence[Tensor]) -> list[Tensor]:
    """Each mode's matrix from `these` for the members in `mask`, and from `those` for the rest."""
    return [a.where(mask[:, None, None], b) for a, b in zip(these, those, strict=True)]


def rowwise_kron(parts: Sequence[Tensor]) -> Tensor:
    """Row b is the Kronecker product of each part's row b."""
    product = parts[0]
    for part in parts[1:]:
        product = (product.unsqueeze(-1) * part.unsqueeze(-2)).flatten(-2)
    return product


def multiply_modes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """(..., T, m_1, ..., m_K) by a (..., m_k, n_k) for each mode: (..., T, n_1, ..., n_K)."""
    n_batch = x.ndim - len(matrices) - 1
    batch, n_times = x.shape[:n_batch], x.shape[n_batch]
    done, left = n_times, 1
    for matrix in matrices:
        left *= matrix.shape[-2]
    for matrix in matrices[:-1]:
        size, new_size = matrix.shape[-2:]
        left //= size
        x = matrix.mT.unsqueeze(-3) @ x.reshape(*batch, done, size, left)
        done *= new_size
    x = x.reshape(*batch, done, left) @ matrices[-1]
    return x.reshape(*batch, n_times, *(matrix.shape[-1] for matrix in matrices))


def common_component(factors: Tensor, loadings: Loadings) -> Tensor:
    return multiply_modes(factors, [a.mT for a in loadings])
