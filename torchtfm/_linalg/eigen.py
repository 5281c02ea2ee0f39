"""The one home of eigenproblems, with their order and sign."""

import torch
from torch import Tensor

from torchtfm._linalg import krylov
from torchtfm.ops._reference import MOST_MATRICES, eigenpairs
from torchtfm.ops._registration import call


def leading_vectors(matrices: Tensor, count: int) -> Tensor:
    """(batch, n, count), by descending eigenvalue, each with its largest entry positive."""
    if krylov.is_worth_trying(matrices, count):
        found = krylov.lanczos_vectors(matrices, count)
        if found is not None:
            return (found * peak_signs(found)).contiguous()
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


def square_root(matrices: Tensor) -> Tensor:
    """R with R'R equal to each positive semi-definite matrix."""
    values, vectors = eigenpairs(matrices)
    return (vectors * values.clamp_min(0).sqrt()[:, None]).mT


def pseudo_inverse(matrices: Tensor, rtol: float | None = None, hermitian: bool = False) -> Tensor:
    """`torch.linalg.pinv`, for a batch of any length.

    Its cut-off is that of the input's dtype, even where the products are widened against TF32.
    """
    *batch, rows, columns = matrices.shape
    rtol = torch.finfo(matrices.dtype).eps * max(rows, columns) if rtol is None else rtol
    parts = matrices.reshape(-1, rows, columns).split(MOST_MATRICES)
    inverses = [torch.linalg.pinv(part, rtol=rtol, hermitian=hermitian) for part in parts]
    return torch.cat(inverses).view(*batch, columns, rows)


def roots_and_inverses(matrices: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The symmetric square roots and their inverses, with no eigenvalue below `floor`."""
    values, vectors = eigenpairs(matrices)
    roots = values.clamp_min(floor).sqrt()[:, None]
    return (vectors * roots) @ vectors.mT, (vectors / roots) @ vectors.mT
