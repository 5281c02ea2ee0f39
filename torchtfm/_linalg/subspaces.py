"""Distances and rotations between column spaces."""

from __future__ import annotations

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_finite
from torchtfm._base.context import computing_on
from torchtfm._linalg.modes import Loadings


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


def _column_space(value: ArrayLike, name: str) -> Tensor:
    columns = as_tensor(value, name)
    columns = columns[:, None] if columns.ndim == 1 else columns
    if columns.ndim < 2 or not columns.numel():
        raise ValueError(f"{name} must have shape (d, r), but has shape {tuple(columns.shape)}")
    check_finite(columns, name)
    peaks = columns.abs().amax(-2, keepdim=True)
    with computing_on(columns.device):
        basis, sizes, _ = torch.linalg.svd(columns / peaks.where(peaks > 0, 1), full_matrices=False)
    spans = sizes > sizes[..., :1] * torch.finfo(sizes.dtype).eps * max(columns.shape[-2:])
    spanning: Tensor = basis * spans[..., None, :]
    return spanning


def subspace_distance(a: ArrayLike, b: ArrayLike) -> Tensor:
    """The spectral norm of the difference between the projectors onto two column spaces.

    The distance `|P_a - P_b|_2` is 0 for equal spaces, and 1 where one holds a direction orthogonal
    to the other, as when their dimensions differ.

    Args:
        a: (..., d, r). Its columns need not be orthonormal.
        b: Likewise.

    Returns:
        A tensor with the leading axes of `a` and `b`.

    Example:
        >>> axes = torch.eye(3)
        >>> tfm.subspace_distance(axes[:, :1], axes[:, 1:2])
        tensor(1.)
    """
    first, second = _column_space(a, "a"), _column_space(b, "b")
    if first.shape[-2] != second.shape[-2]:
        raise ValueError(
            f"a and b must have as many rows, but have {first.shape[-2]} and {second.shape[-2]}"
        )
    dtype = torch.promote_types(first.dtype, second.dtype)
    first, second = first.to(dtype), second.to(first.device, dtype)
    with computing_on(first.device):
        there = torch.linalg.matrix_norm(departure(first, second), 2)
        back = torch.linalg.matrix_norm(departure(second, first), 2)
    return torch.maximum(there, back).clamp_max(1)
