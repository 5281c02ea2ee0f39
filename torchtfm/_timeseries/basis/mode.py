"""Complete orthonormal bases of one mode, whose leading directions are learnt from its fibres."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._linalg.change_basis import turn
from torchtfm._linalg.eigen import peak_signs

_LARGEST_EIGENPROBLEM = 384
_FIBRES_PER_DIRECTION = 3


class Basis(NamedTuple):
    """The basis `(I - 2 mirror mirror') diag(rotation, I)`, which need never be formed.

    Both directions transpose, which is free in a matrix product. So going through the modes in
    turn rotates a whole tensor without a copy.
    """

    rotation: Tensor  # (r, r)
    mirror: Tensor | None = None  # (size, r), orthonormal.

    def into(self, fibres: Tensor, out: Tensor) -> Tensor:
        """From (size, count) fibres to their (count, size) coordinates, in the memory of `out`."""
        learnt, out = len(self.rotation), out.view(fibres.T.shape)
        if learnt == len(fibres):
            return turn(fibres.T, self.rotation, out)
        turn(fibres.T, None, out)
        if self.mirror is not None:
            out.addmm_(fibres.T @ self.mirror, self.mirror.T, alpha=-2)
            out[:, :learnt] = out[:, :learnt] @ self.rotation
        return out

    def out_of(self, coordinates: Tensor, out: Tensor) -> Tensor:
        learnt, out = len(self.rotation), out.view(coordinates.T.shape)
        if learnt == len(out):
            return turn(coordinates, self.rotation.T, out.T).T
        turn(coordinates, None, out.T)
        if self.mirror is not None:
            out[:learnt] = self.rotation @ out[:learnt]
            out.addmm_(self.mirror, self.mirror.T @ out, alpha=-2)
        return out


def identity(like: Tensor) -> Basis:
    return Basis(like.new_empty(0, 0))


def learn_basis(fibres: Tensor, most: int) -> tuple[Basis, Tensor]:
    """The principal directions of (size, count) fibres, up to `most`, and a gain for each.

    A direction that was fitted to these fibres holds more of their variance than it will of new
    ones, and the last directions hold less. The gains correct for that.
    """
    size, count = fibres.shape
    sample = fibres
    if min(size, count) > _LARGEST_EIGENPROBLEM:
        strongest = torch.linalg.vector_norm(fibres, dim=0).topk(_LARGEST_EIGENPROBLEM)[1]
        sample = fibres[:, strongest]
    count = sample.shape[1]
    values, vectors = _eigenpairs(sample @ sample.T if size <= count else sample.T @ sample)
    excess = values - _shrunk(values, size, count)
    learnt = max(1, min(most, count // _FIBRES_PER_DIRECTION))
    if learnt >= size and size <= count:
        return Basis(vectors), 1 - excess / values
    learnt = min(learnt, size - 1)
    leading = vectors[:, :learnt]
    if size > count:
        leading = torch.linalg.qr(sample @ leading)[0]
    held = (leading.T @ fibres).square().sum(1).maximum(values[:learnt])
    rest = (torch.linalg.vector_norm(fibres).square() - held.sum()).maximum(values[learnt:].sum())
    gain_of_rest = (1 + excess[:learnt].sum() / rest.maximum(values[-1])).clamp(0.5, 4)
    gains = torch.cat([1 - excess[:learnt] / held, gain_of_rest.expand(size - learnt)])
    return _completed(leading), gains


def _eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Largest first, and safe to divide by."""
    values, vectors = torch.linalg.eigh(gram)
    vectors = vectors * peak_signs(vectors)  # Or rounding could flip one, and with it the draws.
    return values.flip(0).maximum(values[-1] * 1e-7).clamp_min(1e-20), vectors.flip(1)


def _shrunk(values: Tensor, size: int, count: int) -> Tensor:
    """Ledoit and Wolf's (2022) quadratic-inverse shrinkage of the eigenvalues that are not zero."""
    ratio = size / count
    bandwidth = (min(ratio, 1 / ratio) ** 2 / size) ** 0.35
    inverse = values[0] / values
    apart = 1 - inverse / inverse[:, None]
    kernel = 1 / (inverse[:, None] * (apart.square() + bandwidth**2))
    drift = (inverse[:, None] * kernel * apart).mean(0)
    amplitude = drift.square() + (bandwidth * inverse[:, None] * kernel).mean(0).square()
    if size <= count:
        weight = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * drift + ratio**2 * amplitude
        shrunk = 1 / (inverse * weight)
        total = shrunk.sum()
    else:
        shrunk = 1 / (inverse * amplitude)
        total = shrunk.sum() + count / inverse.mean()
    rescaled: Tensor = shrunk * (values.sum() / total)
    return rescaled


def _completed(leading: Tensor) -> Basis:
    """A basis that starts with these columns: one reflection swaps them with the first axes."""
    count = leading.shape[1]
    left, cosines, right = torch.linalg.svd(leading[:count])
    mirror = leading @ right.T
    mirror[:count] += left
    return Basis(-left @ right, mirror / (2 + 2 * cosines).sqrt())
