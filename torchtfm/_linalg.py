"""The one home of eigenproblems (order and sign), and of products along modes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchtfm._checks import ArrayLike, as_tensor, check_finite
from torchtfm._precision import full_precision
from torchtfm.ops._registration import call

Loadings: TypeAlias = Sequence[Tensor]


def leading_vectors(matrices: Tensor, count: int) -> Tensor:
    """(members, n, count), by descending eigenvalue, each with its largest entry positive."""
    vectors: Tensor = call("eigenvectors", matrices, count)
    return vectors


def spectrum(matrices: Tensor, count: int | None = None, step: int = 1) -> Tensor:
    """Eigenvalues number 0, step, ... of positive semi-definite (batch, n, n), largest first."""
    values: Tensor = call("eigenvalues", matrices, count or matrices.shape[-1], step)
    return values.clamp_min(0)


def floored(values: Tensor) -> Tensor:
    """A descending spectrum that is safe to divide by: rounding noise becomes one flat level."""
    limits = torch.finfo(values.dtype)
    return values.maximum(values[..., :1] * (16 * limits.eps)).clamp_min(limits.tiny)


def orthonormalize(columns: Tensor) -> Tensor:
    """An orthonormal basis with the same nested spans, under the sign rule."""
    basis: Tensor = torch.linalg.qr(columns)[0]
    return basis * peak_signs(basis)


def peak_signs(columns: Tensor) -> Tensor:
    return columns.gather(-2, columns.abs().argmax(-2, keepdim=True)).sign()


def nearest_rotation(matrix: Tensor) -> Tensor:
    """The orthogonal matrix closest to this one, which solves Procrustes' problem."""
    left, _, right = torch.linalg.svd(matrix)
    rotation: Tensor = left @ right
    return rotation


def departure(basis: Tensor, columns: Tensor) -> Tensor:
    """The part of `columns` outside the span of an orthonormal basis."""
    return columns - basis @ (basis.mT @ columns)


def largest_change(old: Loadings, new: Loadings) -> Tensor:
    """For each member, a bound on the subspace distance that any mode has moved."""
    gaps = [
        torch.baddbmm(b, a, torch.bmm(a.mT, b), alpha=-1).flatten(1)
        for a, b in zip(old, new, strict=True)
    ]
    change: Tensor = torch.linalg.vector_norm(torch.cat(gaps, 1), dim=1)
    return change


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


def _column_space(value: ArrayLike, name: str) -> Tensor:
    columns = as_tensor(value, name)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim < 2 or not columns.numel():
        raise ValueError(f"{name} must have shape (d, r), but has shape {tuple(columns.shape)}")
    check_finite(columns, name)
    peaks = columns.abs().amax(-2, keepdim=True)
    basis, sizes, _ = torch.linalg.svd(columns / peaks.where(peaks > 0, 1), full_matrices=False)
    spans = sizes > sizes[..., :1] * torch.finfo(sizes.dtype).eps * max(columns.shape[-2:])
    spanning: Tensor = basis * spans[..., None, :]
    return spanning


def subspace_distance(a: ArrayLike, b: ArrayLike) -> Tensor:
    """The spectral norm of the difference between the projectors onto two column spaces.

    `a` and `b` are (..., d, r), and need not be orthonormal. The distance is 0 for equal spaces,
    and 1 where one holds a direction orthogonal to the other, as when their dimensions differ.
    """
    first, second = _column_space(a, "a"), _column_space(b, "b")
    if first.shape[-2] != second.shape[-2]:
        raise ValueError(
            f"a and b must have as many rows, but have {first.shape[-2]} and {second.shape[-2]}"
        )
    dtype = torch.promote_types(first.dtype, second.dtype)
    first, second = first.to(dtype), second.to(first.device, dtype)
    with full_precision(first.device):
        there = torch.linalg.matrix_norm(departure(first, second), 2)
        back = torch.linalg.matrix_norm(departure(second, first), 2)
    return torch.maximum(there, back).clamp_max(1)
