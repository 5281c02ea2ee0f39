"""Projections on one direction of each mode. A direction is (batch, d_k, 1)."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg import krylov
from torchtfm._linalg.modes import Loadings, rowwise_kron
from torchtfm._linalg.scatter import Scatter, is_wide
from torchtfm._linalg.subspaces import departure
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm.ops._dispatch import fused, runs_natively


def covariances_along(series: Series, directions: Loadings) -> list[Scatter]:
    """Each mode's covariance, projected on the directions of the other modes. It takes one pass."""
    if is_wide(series.n_times, max(series.dims)):
        rows = series.gathered(functools.partial(_projections, directions=directions))
        return [Scatter.of_rows(part, series.n_times) for part in rows.split(series.dims, 2)]
    sums = series.total(lambda block: directional_scatters(block.x, block.center, directions))
    return [Scatter(total, series.n_times) for total in sums]


def leading_directions(
    series: Series, covariances: Sequence[Scatter], earlier: Sequence[Loadings]
) -> tuple[Loadings, NDArray[Any]]:
    """The leading eigenvectors, and the sine of the widest mode's angle to each of `earlier`."""
    matrices = [covariance.values for covariance in covariances]
    if is_wide(series.n_times, max(series.dims)):
        directions, sines = _turned(covariances, earlier)
    elif series.like.is_cpu or all(runs_natively("eigenvectors", m, 1) for m in matrices):
        directions, sines = _from_squares(series, matrices, earlier)
    else:
        # PyTorch's eigensolver would wait for each mode, so one wait brings all the matrices over.
        matrices, *trail = _on_host([matrices, *earlier])
        directions, sines = _from_squares(series, matrices, trail)
        directions = [sent(direction, series.like) for direction in directions]
    return directions, series.decide(sines)


@fused
def directional_scatters(x: Tensor, center: Tensor, directions: Loadings) -> list[Tensor]:
    block, rows = Block(x, center), [direction.mT for direction in directions]
    if len(rows) == 1:
        return [block.mode_scatter(0)]
    later = [rows[-1]]
    for row in rows[-2:0:-1]:
        later.append(rowwise_kron([row, later[-1]]))
    scatters = []
    for row in rows[:-2]:  # Later modes share the sums over the earlier ones.
        scatters.append(block.scatter(later.pop(), 0))
        block = block.contract(row, 0)
    scatters += [block.scatter(rows[-1], 0), block.scatter(rows[-2], 1)]
    return [scatter[:, 0] for scatter in scatters]


@fused
def next_directions(
    like: Tensor, matrices: Sequence[Tensor], earlier: Sequence[Loadings]
) -> tuple[Loadings, Tensor]:
    """`leading_directions`, from square matrices in the dtype and place of `like`."""
    return _turned(list(map(Scatter, matrices)), earlier)


def _from_squares(
    series: Series, matrices: Sequence[Tensor], earlier: Sequence[Loadings]
) -> tuple[Loadings, Tensor]:
    if max(series.dims) >= krylov.LEAST_SIZE:  # There Lanczos beats the fused step.
        return _turned(list(map(Scatter, matrices)), earlier)
    return next_directions(matrices[0], matrices, earlier)


def _turned(covariances: Sequence[Scatter], earlier: Sequence[Loadings]) -> tuple[Loadings, Tensor]:
    directions = [covariance.leading(1) for covariance in covariances]
    with torch.no_grad():
        sines = [
            departure(new, torch.cat(old, 2)).norm(dim=1)
            for new, *old in zip(directions, *earlier, strict=True)
        ]
    return directions, torch.stack(sines).amax(0)


def _projections(block: Block, directions: Loadings) -> Tensor:
    """(batch, times, sum of d_k)."""
    return torch.cat([block.project(directions, k)[:, 0] for k in range(len(directions))], 2)


def _on_host(groups: Sequence[Sequence[Tensor]]) -> list[list[Tensor]]:
    """In one copy. Gradients reach the first group alone."""
    tensors = [*groups[0], *(tensor.detach() for tensor in itertools.chain(*groups[1:]))]
    flat = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = iter(flat.split([tensor.numel() for tensor in tensors]))
    return [[next(parts).view(tensor.shape) for tensor in group] for group in groups]
