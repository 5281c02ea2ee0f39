"""Projections on one direction of each mode.

All modes' values lie end to end, so that a step costs one call whatever K is. Directions are
(members, sum of d_k, 1), and matrices are (members, sum of d_k^2).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.eigen import leading_vectors
from torchtfm._linalg.modes import rowwise_kron
from torchtfm._linalg.subspaces import departure
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused, runs_natively


def scatters_along(series: Series, directions: Tensor) -> Tensor:
    """T times each mode's covariance, projected on the directions of the other modes."""
    return series.total(lambda block: [directional_scatters(block.x, block.center, directions)])[0]


def by_mode(matrices: Tensor, dims: Sequence[int]) -> list[Tensor]:
    """Each mode's (members, d_k, d_k)."""
    parts = matrices.split_with_sizes([size * size for size in dims], 1)
    return [part.view(-1, size, size) for part, size in zip(parts, dims, strict=True)]


def turned(
    series: Series, matrices: Tensor, earlier: Sequence[Tensor]
) -> tuple[Tensor, NDArray[Any]]:
    """`next_directions`, with the sines on the host. A GPU makes the host wait once."""
    dims = series.dims
    if matrices.is_cpu or all(runs_natively("eigenvectors", m, 1) for m in by_mode(matrices, dims)):
        directions, sines = next_directions(matrices, dims, earlier)
        return directions, series.decide(sines)
    # PyTorch's eigensolver would wait for each mode, so the one wait brings all the matrices over.
    packed = torch.cat([matrices, *(one.detach()[..., 0] for one in earlier)], 1).cpu()
    own, *trail = packed.split_with_sizes([matrices.shape[1], *[sum(dims)] * len(earlier)], 1)
    directions, sines = next_directions(own, dims, [one[..., None] for one in trail])
    return sent(directions, matrices), series.decide(sines)


@fused
def directional_scatters(x: Tensor, center: Tensor, directions: Tensor) -> Tensor:
    block = Block(x, center)
    rows = directions.mT.split_with_sizes(block.dims, 2)
    if len(rows) == 1:
        return block.mode_scatter(0).flatten(1)
    later = [rows[-1]]
    for row in rows[-2:0:-1]:
        later.append(rowwise_kron([row, later[-1]]))
    scatters = []
    for row in rows[:-2]:  # Later modes share the sums over the earlier ones.
        scatters.append(block.scatter(later.pop(), 0))
        block = block.contract(row, 0)
    scatters += [block.scatter(rows[-1], 0), block.scatter(rows[-2], 1)]
    return torch.cat([scatter.flatten(1) for scatter in scatters], 1)


@fused
def next_directions(
    matrices: Tensor, dims: Sequence[int], earlier: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """The leading eigenvectors, and the sine of the widest mode's angle to each of `earlier`."""
    vectors = [leading_vectors(matrix, 1) for matrix in by_mode(matrices, dims)]
    with torch.no_grad():
        trails = torch.cat(list(earlier), 2).split_with_sizes(dims, 1)
        gaps = [departure(new, old).norm(dim=1) for new, old in zip(vectors, trails, strict=True)]
    return torch.cat(vectors, 1), torch.stack(gaps).amax(0)
