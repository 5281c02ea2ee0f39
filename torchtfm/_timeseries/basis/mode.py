"""Complete orthonormal bases of one mode, whose leading directions are learnt from its fibres."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import map_tensors, sent
from torchtfm._linalg.change_basis import turn
from torchtfm._linalg.eigen import leading_vectors, peak_signs, spectrum
from torchtfm._linalg.shrinkage import floored, shrinkage
from torchtfm._timeseries import tuning

_LARGEST_EIGENPROBLEM = 384
_LARGEST_WITHOUT_WAIT = 32  # The eigenvectors that a GPU's kernel finds.


class ModeBasis(NamedTuple):
    """The basis `(I - 2 V V') diag(rotation, I)`, with V a block Householder reflector.

    `into` and `out_of` never form it. They transpose, which is free in a matrix product. So going
    through the modes in turn rotates a whole tensor without a copy.
    """

    rotation: Tensor  # (r, r)
    householder: Tensor | None = None  # V: (size, r), orthonormal.

    def into(self, fibres: Tensor, out: Tensor) -> Tensor:
        """From (size, count) fibres to their (count, size) coordinates, in the memory of `out`."""
        learnt, out = len(self.rotation), out.view(fibres.T.shape)
        if learnt == len(fibres):
            return turn(fibres.T, self.rotation, out)
        turn(fibres.T, None, out)
        if self.householder is not None:
            out.addmm_(fibres.T @ self.householder, self.householder.T, alpha=-2)
            out[:, :learnt] = out[:, :learnt] @ self.rotation
        return out

    def out_of(self, coordinates: Tensor, out: Tensor) -> Tensor:
        learnt, out = len(self.rotation), out.view(coordinates.T.shape)
        if learnt == len(out):
            return turn(coordinates, self.rotation.T, out.T).T
        turn(coordinates, None, out.T)
        if self.householder is not None:
            out[:learnt] = self.rotation @ out[:learnt]
            out.addmm_(self.householder, self.householder.T @ out, alpha=-2)
        return out

    def project(self, fibres: Tensor) -> Tensor:
        """`into` for (batch, size, count) fibres, which keep that layout."""
        return _rotated(self.rotation.T, self._reflected(fibres))

    def expand(self, coordinates: Tensor) -> Tensor:
        """The inverse of `project`."""
        return self._reflected(_rotated(self.rotation, coordinates))

    def variances(self, of_coordinates: Tensor) -> Tensor:
        """Those of `expand`'s result, if the coordinates are independent."""
        if self.householder is None:
            return _rotated(self.rotation.square(), of_coordinates)
        size, learnt = self.householder.shape
        eye = torch.eye(size, learnt, dtype=of_coordinates.dtype, device=of_coordinates.device)
        shares = self.expand(eye[None])[0].square()
        # Past the learnt directions, a coordinate lies near the row that has its number.
        leading, rest = of_coordinates[:, :learnt], of_coordinates[:, learnt:]
        rest = torch.cat([rest.mean(1, True).expand(-1, learnt, -1), rest], 1)
        return shares @ leading + (1 - shares.sum(1, True)).clamp_min(0) * rest

    def matrix(self, size: int) -> Tensor:
        """With a direction in each column."""
        if len(self.rotation) == size:
            return self.rotation.contiguous()
        axes = torch.eye(size, dtype=self.rotation.dtype, device=self.rotation.device)
        return self.expand(axes[None])[0].contiguous()

    def _reflected(self, fibres: Tensor) -> Tensor:
        vectors = self.householder
        return fibres if vectors is None else fibres - vectors @ (2 * vectors.T @ fibres)


def _rotated(rotation: Tensor, fibres: Tensor) -> Tensor:
    learnt = len(rotation)
    leading = rotation.expand(len(fibres), -1, -1).bmm(fibres[:, :learnt])
    return leading if learnt == fibres.shape[1] else torch.cat([leading, fibres[:, learnt:]], 1)


def identity(like: Tensor) -> ModeBasis:
    return ModeBasis(like.new_empty(0, 0))


def principal_basis(fibres: Tensor, most: int) -> ModeBasis:
    """`fit_mode_basis` without its gains."""
    if not _is_short(fibres, most):
        return fit_mode_basis(fibres, most)[0]
    return ModeBasis(leading_vectors((fibres @ fibres.T)[None], len(fibres))[0])


def fit_mode_basis(fibres: Tensor, most: int) -> tuple[ModeBasis, Tensor]:
    """The principal directions of (size, count) fibres, up to `most`, and a gain for each.

    A direction that was fitted to these fibres holds more of their variance than it will of new
    ones, and the last directions hold less. The gains correct for that.
    """
    return fit_mode_bases([fibres], most)[0]


def fit_mode_bases(samples: Iterable[Tensor], most: int) -> list[tuple[ModeBasis, Tensor]]:
    """For each in turn, which may then be overwritten.

    The small matrices that a GPU's kernels cannot solve go to the host together.
    """
    found, grams = [], dict[int, tuple[Tensor, int]]()
    for place, fibres in enumerate(samples):
        size, count = fibres.shape
        if size > min(count, _LARGEST_EIGENPROBLEM):
            found.append(_of_wide(fibres, most))
        elif _is_short(fibres, most):
            gram = (fibres @ fibres.T)[None]
            basis = ModeBasis(leading_vectors(gram, size)[0])
            found.append((basis, shrinkage(spectrum(gram)[0], size, count)))
        else:
            grams[place] = fibres @ fibres.T, count
            found.append((identity(fibres), fibres))
    if grams:
        flat = torch.cat([gram.flatten() for gram, _ in grams.values()]).cpu()
        parts = flat.split([gram.numel() for gram, _ in grams.values()])
        for (place, (gram, count)), part in zip(grams.items(), parts, strict=True):
            on_host = _of_gram(part.view(gram.shape), count, most)
            found[place] = map_tensors(functools.partial(sent, like=gram), on_host)
    return found


def _is_short(fibres: Tensor, most: int) -> bool:
    return len(fibres) <= min(_learnt(fibres.shape[1], most), _LARGEST_WITHOUT_WAIT)


def _learnt(count: int, most: int) -> int:
    return max(1, min(most, count // tuning.FIBRES_PER_DIRECTION))


def _of_gram(gram: Tensor, count: int, most: int) -> tuple[ModeBasis, Tensor]:
    (values, vectors), learnt = _eigenpairs(gram), _learnt(count, most)
    shares = shrinkage(values, len(gram), count)
    if learnt >= len(gram):
        return ModeBasis(vectors), shares
    gains = _gains(values, values * (1 - shares), values[:learnt], values[learnt:].sum(), len(gram))
    return _completed(vectors[:, :learnt]), gains


def _of_wide(fibres: Tensor, most: int) -> tuple[ModeBasis, Tensor]:
    """From the products of the strongest fibres with one another."""
    size, sample = len(fibres), fibres
    if fibres.shape[1] > _LARGEST_EIGENPROBLEM:
        strongest = torch.linalg.vector_norm(fibres, dim=0).topk(_LARGEST_EIGENPROBLEM)[1]
        sample = fibres[:, strongest]
    (values, vectors), count = _eigenpairs(sample.T @ sample), sample.shape[1]
    learnt = min(_learnt(count, most), size - 1)
    leading = torch.linalg.qr(sample @ vectors[:, :learnt])[0]
    held = (leading.T @ fibres).square().sum(1).maximum(values[:learnt])
    rest = (torch.linalg.vector_norm(fibres).square() - held.sum()).maximum(values[learnt:].sum())
    excess = values * (1 - shrinkage(values, size, count))
    return _completed(leading), _gains(values, excess, held, rest, size)


def _gains(values: Tensor, excess: Tensor, held: Tensor, rest: Tensor, size: int) -> Tensor:
    """Given the sums of squares along each learnt direction, and along all the others."""
    learnt = len(held)
    gain_of_rest = (1 + excess[:learnt].sum() / rest.maximum(values[-1])).clamp(0.5, 4)
    return torch.cat([1 - excess[:learnt] / held, gain_of_rest.expand(size - learnt)])


def _eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Largest first, and safe to divide by."""
    values, vectors = torch.linalg.eigh(gram)
    vectors = vectors * peak_signs(vectors)  # Or rounding could flip one, and with it the draws.
    return floored(values.flip(0)), vectors.flip(1)


def _completed(leading: Tensor) -> ModeBasis:
    """A basis that starts with these columns: one reflection swaps them with the first axes."""
    count = leading.shape[1]
    left, cosines, right = torch.linalg.svd(leading[:count])
    householder = leading @ right.T
    householder[:count] += left
    return ModeBasis(-left @ right, householder / (2 + 2 * cosines).sqrt())
