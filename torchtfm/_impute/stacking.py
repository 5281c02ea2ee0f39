"""Stacking (Breiman, 1996): weights for several fills, from their errors on held-out cells."""

import itertools
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]


def stacking_weights(errors: Floats, blocks: NDArray[np.int64], prior: Floats) -> Floats:
    """The w on the simplex that minimises `|w' errors|^2 + ridge |w - prior|^2`, rescaled.

    `errors` is (fills, cells). Cells of one block err together, so the fewer blocks carry the
    error, the larger the ridge.
    """
    mass = np.bincount(blocks, np.square(prior @ errors))
    if not mass.any():
        return prior
    products = errors @ errors.T
    least = max(products.diagonal().min(), 1e-9 * products.max())
    ridge = np.square(mass / mass.sum()).sum() + 1e-6
    # A fill that the prior leaves out must earn its place by more than one standard error.
    best = errors[products.diagonal().argmin()]
    differences = (np.bincount(blocks, (row - best) * best) for row in errors)
    standard_errors = np.array([np.linalg.norm(by_block) for by_block in differences])
    linear = ridge * prior - (prior == 0) * standard_errors / least
    return _on_simplex(products / least + ridge * np.eye(len(prior)), linear)


def _on_simplex(quadratic: Floats, linear: Floats) -> Floats:
    """Minimises `w' quadratic w - 2 linear' w`. There are few weights, so every face is tried."""
    count, candidates = len(linear), []
    for size in range(1, count + 1):
        for face in map(list, itertools.combinations(range(count), size)):
            targets = np.stack([np.ones(size), linear[face]], 1)
            unit, free = np.linalg.solve(quadratic[np.ix_(face, face)], targets).T
            weights = np.zeros(count)
            weights[face] = free + unit * (1 - free.sum()) / unit.sum() if size > 1 else 1
            if weights.min() >= 0:
                candidates.append(weights)
    return min(candidates, key=lambda w: float(w @ quadratic @ w - 2 * linear @ w))
