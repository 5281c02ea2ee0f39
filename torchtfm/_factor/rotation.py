"""Rotations of the loadings. Each leaves their span, and so the reconstruction, unchanged."""

from __future__ import annotations

import dataclasses

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor, check_flag
from torchtfm._base.context import computing_on
from torchtfm._linalg.eigen import peak_signs
from torchtfm._linalg.subspaces import nearest_rotation
from torchtfm._model import FactorModel, check_model

_MOST_VARIMAX_SWEEPS = 200


def varimax(model: FactorModel, *, normalize: bool = True) -> FactorModel:
    """Rotate each mode's loadings so that every row leans on as few factors as it can.

    The rotation maximises `sum_j var_i(a_ij^2)` (Kaiser, 1958).

    Args:
        model: A `FactorModel`.
        normalize: Give all rows equal weight while the rotation is chosen, as R's `varimax` does.

    Returns:
        The model with its loadings rotated. Their span is unchanged.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> rotated = tfm.varimax(model)
        >>> bool(tfm.subspace_distance(rotated.loadings[0], model.loadings[0]) < 1e-6)
        True
    """
    check_flag(normalize, "normalize")
    loadings = []
    for loading in check_model(model).loadings:
        columns = as_tensor(loading, "model")
        with computing_on(loading.device):
            rotated = columns @ _varimax_rotation(columns.detach(), normalize)
        loadings.append((rotated * peak_signs(rotated)).to(loading.dtype))
    return dataclasses.replace(model, loadings=tuple(loadings))


def align(model: FactorModel, reference: FactorModel) -> FactorModel:
    """Rotate `model` to lie as close to `reference` as it can, so that their factors compare.

    In each mode, the rotation Q minimises `|A Q - B|`: orthogonal Procrustes (Schoenemann, 1966).

    Args:
        model: A `FactorModel`.
        reference: One of the same dimensions and rank. If both have labels, rows are matched by
            them.

    Returns:
        `model`, with its loadings rotated.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> model = tfm.hooi(x, 2)
        >>> back = tfm.align(tfm.varimax(model), model)
        >>> torch.allclose(back.loadings[0], model.loadings[0])
        True
    """
    check_model(model)
    check_model(reference, "reference")
    if (model.dims, model.rank) != (reference.dims, reference.rank) or (
        reference.batch_shape not in ((), model.batch_shape)
    ):
        raise ValueError(f"reference must have the dims and rank of {model}, but is {reference}")
    loadings = []
    for loading, target in zip(model.loadings, reference.loadings, strict=True):
        columns = as_tensor(loading, "model")
        with computing_on(loading.device):
            rotated = columns @ nearest_rotation(columns.mT @ target.to(columns))
        loadings.append(rotated.to(loading.dtype))
    return dataclasses.replace(model, loadings=tuple(loadings))


def _varimax_rotation(columns: Tensor, normalize: bool) -> Tensor:
    """Kaiser's method: turn each pair of columns by its best angle, until none turns."""
    size, rank = columns.shape[-2:]
    epsilon = torch.finfo(columns.dtype).eps
    if normalize:
        norms = columns.norm(dim=-1, keepdim=True)
        columns = (columns / norms).where(norms > 100 * epsilon, 0)
    identity = torch.eye(rank, dtype=columns.dtype, device=columns.device)
    # The rotation rides below the loadings, and is turned with them.
    stacked = torch.cat([columns, identity.expand(*columns.shape[:-2], -1, -1)], -2)
    pairs = [(i, j) for i in range(rank) for j in range(i)]
    for _ in range(_MOST_VARIMAX_SWEEPS if pairs else 0):
        angles = []
        for i, j in pairs:
            plane = torch.complex(stacked[..., i], stacked[..., j])
            squares = plane[..., :size].square()
            moment = squares.square().mean(-1) - squares.mean(-1).square()
            angles.append(moment.angle()[..., None] / 4)
            plane = plane * torch.polar(torch.ones_like(angles[-1]), -angles[-1])
            stacked[..., i], stacked[..., j] = plane.real, plane.imag
        if torch.stack(angles).abs().max() < 100 * epsilon:
            break
    return stacked[..., size:, :]
