"""Least squares and its Bayesian form, for a Kronecker design with some rows missing."""

import math

import torch
from torch import Tensor

from torchtfm._base.tracing import is_traced
from torchtfm._linalg.conjugate import solve_rows
from torchtfm._linalg.modes import Loadings, common_component, multiply_modes

_GRAM_ELEMENTS = 1 << 22
_MOST_DIRECT = 32  # Factorising costs the cube of the number of factors; iterating hardly grows.
_MOST_STEPS = 200
_TOLERANCE = 1e-4


def least_squares(centred: Tensor, loadings: Loadings) -> Tensor:
    """Factors (batch, T, r_1, ..., r_K) from the cells seen. The shortest, if those are few."""
    observed, eps = ~centred.isnan(), torch.finfo(centred.dtype).eps
    weights = observed.to(centred.dtype)
    target = multiply_modes(centred.where(observed, 0), loadings)
    if math.prod(target.shape[2:]) > _MOST_DIRECT and not is_traced(target):
        return _iterated(weights, loadings, target, target.new_zeros(()), 1, eps**0.75)
    # A slight ridge keeps a singular system finite, and one refinement takes its bias back out.
    return _factorised(weights, loadings, target, target.new_full((), eps**0.55), refine=True)


def fitted(centred: Tensor, loadings: Loadings) -> Tensor:
    """The common component at every cell, by least squares on the cells seen."""
    return common_component(least_squares(centred, loadings), loadings)


def posterior(
    values: Tensor, weights: Tensor, loadings: Loadings, variances: Tensor
) -> tuple[Tensor, Tensor]:
    """The means of factors with these prior `variances`, given cells of these precisions.

    Also each factor's variance given the cells and the other factors, which stands in for the
    whole covariance, as that would cost the cube of their number.
    """
    eps = torch.finfo(values.dtype).eps
    target = multiply_modes(values * weights, loadings)
    evidence = multiply_modes(weights, [a.square() for a in loadings])
    ridge = 1 / variances[:, None] + eps**0.75 * evidence
    diagonal = evidence + ridge
    if math.prod(target.shape[2:]) > _MOST_DIRECT:
        means = _iterated(weights, loadings, target, ridge, diagonal.flatten(2), _TOLERANCE)
    else:
        means = _factorised(weights, loadings, target, ridge.flatten(2), refine=False)
    return means, 1 / diagonal


def _iterated(
    weights: Tensor,
    loadings: Loadings,
    target: Tensor,
    ridge: Tensor,
    diagonal: Tensor | float,
    tolerance: float,
) -> Tensor:
    def times(rows: Tensor) -> Tensor:
        factors = rows.view(target.shape)
        image = multiply_modes(common_component(factors, loadings) * weights, loadings)
        return image.addcmul(ridge, factors).flatten(2)

    return solve_rows(times, target.flatten(2), diagonal, tolerance, _MOST_STEPS).view(target.shape)


def _factorised(
    weights: Tensor, loadings: Loadings, target: Tensor, ridge: Tensor, refine: bool
) -> Tensor:
    targets = target.flatten(2)
    stretches, parts = [(weights, targets, ridge.expand_as(targets))], []
    if not is_traced(target):  # A graph must serve any length.
        step = max(1, _GRAM_ELEMENTS // (len(targets) * targets.shape[2] ** 2))
        stretches = list(zip(*(whole.split(step, 1) for whole in stretches[0]), strict=True))
    for weight, wanted, added in stretches:
        gram, wanted = _gram(weight, loadings), wanted[..., None]
        root = torch.linalg.cholesky_ex(gram + added.diag_embed())[0]
        factors = torch.cholesky_solve(wanted, root)
        if refine:
            factors = factors + torch.cholesky_solve(wanted - gram @ factors, root)
        parts.append(factors)
    return torch.cat(parts, 1).view(target.shape)


def _gram(weights: Tensor, loadings: Loadings) -> Tensor:
    """The Gram matrix of the design's weighted rows, which is itself a product along modes."""
    rank = [loading.shape[-1] for loading in loadings]
    size, order = math.prod(rank), len(rank)
    pairs = [(a[..., :, None] * a[..., None, :]).flatten(-2) for a in loadings]
    gram = multiply_modes(weights, pairs).reshape(-1, *[r for r in rank for _ in range(2)])
    gram = gram.permute(0, *range(1, 2 * order, 2), *range(2, 2 * order + 1, 2))
    return gram.reshape(*weights.shape[:2], size, size)
