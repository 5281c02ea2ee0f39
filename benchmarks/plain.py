"""The paper's pipeline as anyone would write it in batched PyTorch: a yardstick for `fit`.

It forms every covariance, finds every eigenvalue, checks nothing, and knows of no cycles.
"""

from __future__ import annotations

import functools

import torch
from torch import Tensor


def _kron_rows(parts: list[Tensor]) -> Tensor:
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).flatten(1), parts)


def plain_fit(x: Tensor) -> list[Tensor]:
    """The loadings, for two modes or more."""
    times, *dims = x.shape
    centred = x - x.mean(0)
    fibres = [centred.movedim(k + 1, 1).reshape(times * d, -1).T for k, d in enumerate(dims)]

    def covariances(mode: int, weights: Tensor) -> Tensor:
        sums = (weights @ fibres[mode]).unflatten(1, (times, -1))
        return sums.mT @ sums / times

    def others(rows: list[Tensor], mode: int) -> Tensor:
        return _kron_rows([row for k, row in enumerate(rows) if k != mode])

    def top(matrix: Tensor, count: int = 1) -> Tensor:
        return torch.linalg.eigh(matrix)[1][:, -count:].T

    def pre_averaged(mode: int) -> Tensor:
        subsets = [(x.new_empty(200, d).uniform_().argsort() < d // 2).to(x) for d in dims]
        matrices = covariances(mode, others(subsets, mode))
        values = torch.linalg.eigvalsh(matrices)
        scores = values[:, -1] / values[:, -(min(times, dims[mode]) // 2)]
        return top(matrices[scores.topk(5)[1]].mean(0))

    def bootstrapped(mode: int) -> int:
        projection = others(directions, mode)
        picks = torch.randint(projection.shape[1], (50, projection.shape[1]), device=x.device)
        counts = x.new_zeros(picks.shape).scatter_(1, picks, 1, reduce="add")
        matrices = covariances(mode, counts * projection)
        inverse = matrices.diagonal(0, 1, 2).rsqrt()
        values = torch.linalg.eigvalsh(matrices * inverse[:, None] * inverse[..., None])
        levels = 1 + torch.linspace(0.1, 100, 1000).to(x).repeat(50, 1) / times**0.5
        ranks = dims[mode] - torch.searchsorted(values, levels)
        return max(int(ranks[:, ranks.double().var(0).argmin()].mode()[0]), 1)

    modes = range(len(dims))
    directions = [pre_averaged(mode) for mode in modes]
    for _ in range(30):
        projected = [covariances(mode, others(directions, mode))[0] for mode in modes]
        before, directions = directions, [top(matrix) for matrix in projected]
        if (
            min(float((a * b).sum().abs()) for a, b in zip(before, directions, strict=True))
            > 1 - 1e-6
        ):
            break
    return [top(projected[mode], bootstrapped(mode)).flip(0).T for mode in modes]
