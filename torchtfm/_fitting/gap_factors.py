"""Factors from the cells seen at each time."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtfm._linalg.modes import Loadings, multiply_modes

_GRAM_ELEMENTS = 1 << 22


def least_squares(centred: Tensor, loadings: Loadings) -> Tensor:
    """Factors (members, T, r_1, ..., r_K) from the cells seen. The shortest, if those are few."""
    rank = [loading.shape[-1] for loading in loadings]
    step = max(1, _GRAM_ELEMENTS // (len(centred) * math.prod(rank) ** 2))
    parts = [_solve_normal_equations(part, loadings) for part in centred.split(step, 1)]
    return torch.unflatten(torch.cat(parts, 1), 2, rank)


def _solve_normal_equations(centred: Tensor, loadings: Loadings) -> Tensor:
    seen = ~centred.isnan()
    rank = [loading.shape[-1] for loading in loadings]
    size, order = math.prod(rank), len(rank)
    target = multiply_modes(centred.where(seen, 0), loadings).flatten(2)[..., None]
    # The Gram matrix of the design's seen rows is itself a product along modes.
    pairs = [(a[..., :, None] * a[..., None, :]).flatten(-2) for a in loadings]
    gram = multiply_modes(seen.to(centred.dtype), pairs)
    gram = gram.reshape(-1, *[r for r in rank for _ in range(2)])
    gram = gram.permute(0, *range(1, 2 * order, 2), *range(2, 2 * order + 1, 2))
    gram = gram.reshape(*centred.shape[:2], size, size)
    # A slight ridge keeps a singular system finite, and one refinement takes its bias back out.
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    root = torch.linalg.cholesky_ex(gram + torch.finfo(gram.dtype).eps ** 0.55 * identity)[0]
    factors = torch.cholesky_solve(target, root)
    return (factors + torch.cholesky_solve(target - gram @ factors, root))[..., 0]


def fitted(centred: Tensor, loadings: Loadings) -> Tensor:
    """The common component at every cell, from the cells seen."""
    return multiply_modes(least_squares(centred, loadings), [a.mT for a in loadings])
