"""A few leading eigenvectors of a large matrix, from products with it: block Lanczos."""

import torch
from torch import Tensor

LEAST_SIZE = 320  # Below it, a whole reduction costs less than the steps' overhead.
_LEAST_STEPS = 8
_ROWS_PER_BASIS_VECTOR = 6  # So that an attempt that fails adds little to the dense solver.
_FIRST_CHECK = 6


def is_worth_trying(matrices: Tensor, count: int) -> bool:
    """On a GPU each check would be a wait, and the dense solver alone has a gradient."""
    size = matrices.shape[-1]
    return (
        size >= max(LEAST_SIZE, _ROWS_PER_BASIS_VECTOR * _LEAST_STEPS * (count + 1))
        and matrices.is_cpu
        and not matrices.requires_grad
    )


def lanczos_vectors(matrices: Tensor, count: int) -> Tensor | None:
    """(batch, n, count), as exact as a dense solver's. None if the eigenvalues lie too close."""
    members, size, _ = matrices.shape
    width, tolerance = count + 1, 16 * torch.finfo(matrices.dtype).eps
    steps, wide = size // _ROWS_PER_BASIS_VECTOR // width, matrices.double()
    basis, images = wide.new_empty(2, members, steps * width, size)
    block = wide.new_empty(width, size).normal_(generator=torch.Generator().manual_seed(0))
    block, check = block.expand(members, -1, -1), _FIRST_CHECK
    for step in range(1, steps + 1):
        known, end = (step - 1) * width, step * width
        basis[:, known:end] = _beyond(basis[:, :known], block)
        images[:, known:end] = block = basis[:, known:end] @ wide
        if step in (check, steps):
            vectors, error = _ritz_vectors(basis[:, :end], images[:, :end], count)
            if error <= tolerance:
                return vectors.mT.to(matrices.dtype)
            check += check // 3
    return None


def _beyond(basis: Tensor, block: Tensor) -> Tensor:
    """Orthonormal rows that add the block to the basis. Once is not enough near convergence."""
    for _ in range(2):
        block = torch.linalg.qr((block - block @ basis.mT @ basis).mT)[0].mT
    return block


def _ritz_vectors(basis: Tensor, images: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The best vectors within the basis, as rows, and how far they are from being eigenvectors."""
    values, mixes = torch.linalg.eigh((images @ basis.mT).nan_to_num_())
    values, mixes = values.flip(1)[:, :count, None], mixes.flip(2)[..., :count].mT
    vectors = mixes @ basis
    residuals = (mixes @ images - values * vectors) / values[:, :1]
    # A basis that ran out of new directions is no longer orthonormal.
    skew = vectors @ vectors.mT - torch.eye(count, dtype=basis.dtype, device=basis.device)
    return vectors, residuals.norm(dim=2).amax().maximum(skew.abs().amax() / 8)
