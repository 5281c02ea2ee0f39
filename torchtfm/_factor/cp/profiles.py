"""The algebra of CP loadings. Rows of data are flat here: (..., n, d_1 ... d_K)."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from torchtfm._linalg.modes import Loadings, rowwise_kron


def patterns(loadings: Loadings) -> Tensor:
    """(..., r, d): each factor's profiles, multiplied out."""
    return rowwise_kron([loading.mT for loading in loadings])


def cosines(loadings: Loadings) -> Tensor:
    """(..., r, r): the patterns' inner products."""
    return _product(loading.mT @ loading for loading in loadings)


def duals(loadings: Loadings) -> Tensor:
    """(..., r, d): the weights that give the factors by least squares."""
    return _solve(with_ridge(cosines(loadings)), patterns(loadings))


def improved(rows: Tensor, loadings: Loadings) -> list[Tensor]:
    """One sweep of alternating least squares, for (starts, d_k, r) loadings and (1, n, d) rows."""
    profiles = [loading.mT for loading in loadings]
    grams = list(map(torch.bmm, profiles, loadings))
    factors = _solve(with_ridge(_product(grams)), rowwise_kron(profiles) @ rows[0].T)
    moments, weight = factors @ rows[0], with_ridge(torch.bmm(factors, factors.mT))
    for mode, profile in enumerate(profiles):
        target = moments
        if later := profiles[mode + 1 :]:
            moments = moments.view(*profile.shape, -1)
            target = torch.linalg.vecdot(moments, rowwise_kron(later)[:, :, None])
        found = _solve(_product([weight, *grams[:mode], *grams[mode + 1 :]]), target)
        lengths = torch.linalg.vector_norm(found, dim=2, keepdim=True)
        profiles[mode] = found = (found / lengths).where(lengths > 0, profile)
        if later:  # Later modes share the sums over the earlier ones.
            grams[mode] = torch.bmm(found, found.mT)
            moments = torch.linalg.vecdot(moments, found[..., None], dim=2)
    return [profile.mT for profile in profiles]


def with_ridge(gram: Tensor) -> Tensor:
    """A slight one keeps a solution finite where two factors coincide, or one has died."""
    limits = torch.finfo(gram.dtype)
    ridge = gram.diagonal(0, -2, -1) * (16 * gram.shape[-1] * limits.eps) + limits.tiny**0.5
    return gram + torch.diag_embed(ridge)


def _product(matrices: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.mul, matrices)


def _solve(gram: Tensor, targets: Tensor) -> Tensor:
    """Through the inverse, which for so small a matrix and so many columns is far quicker."""
    solution: Tensor = torch.linalg.inv_ex(gram)[0] @ targets
    return solution
