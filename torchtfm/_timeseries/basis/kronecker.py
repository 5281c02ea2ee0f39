"""A complete orthonormal basis of the series, which is one basis for each mode."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries.basis.mode import Basis, learn_basis

_MOST_DIRECTIONS = 128


class Rotation(NamedTuple):
    """With no bases, the coordinates are the series themselves."""

    dims: tuple[int, ...]
    bases: tuple[Basis, ...] = ()

    def into(self, rows: Tensor) -> Tensor:
        return self._by_mode(_into, rows)

    def out_of(self, coordinates: Tensor) -> Tensor:
        return self._by_mode(_out_of, coordinates)

    def variances(self, of_coordinates: Tensor) -> Tensor:
        """Those of the series, if the coordinates are independent."""
        return self._by_mode(_variances, of_coordinates)

    def _by_mode(self, change: Callable[[Basis, Tensor], Tensor], rows: Tensor) -> Tensor:
        changed = rows
        for mode, basis in enumerate(self.bases):
            before = math.prod(self.dims[:mode])
            changed = change(basis, changed.reshape(before, self.dims[mode], -1))
        return changed.reshape(rows.shape)


def learn_rotation(rows: Tensor, dims: tuple[int, ...]) -> Rotation:
    cells = rows.reshape(*dims, -1)
    fibres = (cells.movedim(mode, 0).flatten(1) for mode in range(len(dims)))
    return Rotation(dims, tuple(learn_basis(f, _MOST_DIRECTIONS)[0] for f in fibres))


def _reflected(mirror: Tensor, fibres: Tensor) -> Tensor:
    return fibres - mirror @ (2 * mirror.T @ fibres)


def _turned(rotation: Tensor, fibres: Tensor) -> Tensor:
    learnt = len(rotation)
    leading = rotation.expand(len(fibres), -1, -1).bmm(fibres[:, :learnt])
    return leading if learnt == fibres.shape[1] else torch.cat([leading, fibres[:, learnt:]], 1)


def _into(basis: Basis, fibres: Tensor) -> Tensor:
    mirrored = fibres if basis.mirror is None else _reflected(basis.mirror, fibres)
    return _turned(basis.rotation.T, mirrored)


def _out_of(basis: Basis, fibres: Tensor) -> Tensor:
    turned = _turned(basis.rotation, fibres)
    return turned if basis.mirror is None else _reflected(basis.mirror, turned)


def _variances(basis: Basis, fibres: Tensor) -> Tensor:
    if basis.mirror is None:
        return _turned(basis.rotation.square(), fibres)
    size, learnt = basis.mirror.shape
    eye = torch.eye(size, learnt, dtype=fibres.dtype, device=fibres.device)
    shares = _out_of(basis, eye[None])[0].square()
    # Past the learnt directions, a coordinate lies near the row that has its number.
    rest = fibres[:, learnt:]
    rest = torch.cat([rest.mean(1, True).expand(-1, learnt, -1), rest], 1)
    return shares @ fibres[:, :learnt] + (1 - shares.sum(1, True)).clamp_min(0) * rest
