"""Principal directions by randomised subspace iteration (Halko, Martinsson and Tropp, 2011)."""

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.eigen import peak_signs

_OVERSAMPLING, _ITERATIONS = 8, 3


def principal_directions(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` orthonormal columns for (n, d) rows, and the mean square along each.

    The time is linear in n and in d. The start mixes rows, so the columns' order does not matter.
    """
    width = min(count + _OVERSAMPLING, *rows.shape)
    scores = sent(np.random.default_rng(0).standard_normal((len(rows), width)), rows)
    for _ in range(_ITERATIONS):  # With the thin factor first, a product is several times as fast.
        scores = torch.linalg.qr((scores.T @ rows @ rows.T).T)[0]
    directions, sizes, _ = torch.linalg.svd((scores.T @ rows).T, full_matrices=False)
    return (directions * peak_signs(directions))[:, :count], sizes[:count].square() / len(rows)
