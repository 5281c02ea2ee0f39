"""A Kronecker basis for each band of frequencies.

The last axis gets the discrete cosine transform. Its frequencies are cut into bands, since series
move together differently over hours and over months, and each band has its own basis of each mode.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchtfm._linalg.cosines import Cosines, reordered
from torchtfm._linalg.modes import kronecker
from torchtfm._timeseries import tuning
from torchtfm._timeseries.basis.band_filter import band_filter
from torchtfm._timeseries.basis.mode import ModeBasis, fit_mode_bases, identity

_LONGEST_FORMED = 384  # Of a mode whose basis is quicker as a matrix.
_MOST_FOR_HALVES = 1 << 25  # Multiply-adds.


class BandedBasis:
    """Data have the shape (modes..., length), and coordinates (length, modes...).

    Both directions work in place. Thousands of large temporaries would fragment the heap, and
    double the process's memory.
    """

    def __init__(self, like: Tensor, fixed_modes: int) -> None:
        self._fixed_modes = fixed_modes
        *self.modes, self.length = like.shape
        self._cosines = Cosines(self.length, like)
        self._bands = _bands(self.length, self.modes)
        self._bases = [[identity(like) for _ in self.modes] for _ in self._bands]
        self._matrices: Tensor | None = None
        self._waves = like.new_empty(math.prod(self.modes), self.length)
        self._spare = like.new_empty(len(self._waves) * max(b.stop - b.start for b in self._bands))

    def into(self, data: Tensor, out: Tensor) -> Tensor:
        """The coordinates, in the memory of `out`, which may be `data`."""
        waves, out = self._waves, out.view(self.length, *self.modes)
        if self.length == 1 < len(self.modes):
            for basis, size, buffer in zip(
                self._bases[0], self.modes, self._buffers(out), strict=True
            ):
                data = basis.into(data.view(size, -1), buffer)
            return out
        self._cosines.into(data.view_as(waves), waves)
        for band, bases in zip(self._bands, self._bases, strict=True):
            here, there = out[band], self._spare[: out[band].numel()]
            if len(bases) % 2:  # So that the last product lands in `out`.
                here, there = there, here
            here.view(len(waves), -1).copy_(waves[:, band])
            for basis, size in zip(bases, self.modes, strict=True):
                here, there = basis.into(here.view(size, -1), there), here
        return out

    def out_of(self, coordinates: Tensor) -> Tensor:
        """The data, in the memory of `coordinates`."""
        waves, data = self._waves, coordinates.view(*self.modes, self.length)
        if self.length == 1 < len(self.modes):
            steps = zip(self._bases[0][::-1], self.modes[::-1], self._buffers(data), strict=True)
            for basis, size, buffer in steps:
                coordinates = basis.out_of(coordinates.view(-1, size), buffer)
            return data
        for band, bases in zip(self._bands, self._bases, strict=True):
            here, there = coordinates[band], self._spare[: coordinates[band].numel()]
            for basis, size in zip(bases[::-1], self.modes[::-1], strict=True):
                here, there = basis.out_of(here.view(-1, size), there), here
            waves[:, band] = here.view(len(waves), -1)
        self._cosines.out_of(waves, data.view_as(waves))
        return data

    def _buffers(self, out: Tensor) -> list[Tensor]:
        """Where each mode's product goes when there are no cosines, and so two modes at least."""
        return [*((self._waves, self._spare) * len(self.modes))[: len(self.modes) - 1], out]

    def fit(self, coordinates: Tensor, variances: Tensor, evenness: float, most: int) -> Tensor:
        """Turns up to `most` axes of each mode to the data's principal directions.

        Gives the power that new data would have along them, in the memory of `coordinates`.
        """
        parts, bands = [coordinates[band] for band in self._bands], range(len(self._bands))
        gains = [coordinates.new_ones(())] * len(parts)

        def weighted(mode: int, band: int) -> Tensor:
            sizes = variances[self._bands[band]].mean(mode + 1).flatten().add_(1e-12)
            fibres = self._fibres(parts[band], band, mode)
            return torch.mul(fibres, sizes.pow_(-evenness / 2), out=self._room(fibres))

        for mode in range(self._fixed_modes, len(self.modes)):
            found = fit_mode_bases(map(functools.partial(weighted, mode), bands), most)
            for band in reversed(bands):  # The last one's fibres are still at hand.
                moved = parts[band].movedim(mode + 1, -1)
                fibres = self._spare[: moved.numel()].view(self.modes[mode], -1)
                fibres = fibres if band == bands[-1] else self._fibres(parts[band], band, mode)
                self._bases[band][mode], gain = found[band]
                moved.copy_(
                    self._bases[band][mode].into(fibres, self._room(moved)).view(moved.shape)
                )
                gains[band] = gains[band][..., None] * gain
        for part, gain in zip(parts, gains, strict=True):
            part.square_().mul_(gain)
        self._matrices = None
        return coordinates

    def _room(self, like: Tensor) -> Tensor:
        return self._waves.view(-1)[: like.numel()].view(like.shape)

    def _fibres(self, part: Tensor, band: int, mode: int) -> Tensor:
        """(size, count), from a band's coordinates, out of this one mode's basis."""
        moved = part.movedim(mode + 1, -1)
        rows = self._room(moved).copy_(moved).view(-1, self.modes[mode])
        return self._bases[band][mode].out_of(rows, self._spare[: moved.numel()])

    @contextlib.contextmanager
    def filtering(self, *arrays: Tensor) -> Iterator[Callable[[Tensor, Tensor, Tensor], Tensor]]:
        """Gives `filtered(data, diagonal, spare)`, which is `out_of(diagonal * into(data))`.

        Meanwhile the times of the arrays, and of that function, may be in the FFT's own order.
        """
        if self.length == 1 and (middle := _halving(self.modes)):
            halves = (self._formed()[0][part] for part in (slice(middle), slice(middle, None)))
            yield functools.partial(_between, *map(kronecker, halves))
            return
        if self.length == 1 or max(self.modes) > _LONGEST_FORMED:
            yield lambda data, diagonal, out: self.out_of(self.into(data, out).mul_(diagonal))
            return
        self._reorder(arrays, self._cosines.order)
        yield self._filtered
        self._reorder(arrays, self._cosines.inverse)

    def _formed(self) -> list[list[Tensor]]:
        return [list(map(ModeBasis.matrix, bases, self.modes)) for bases in self._bases]

    def _reorder(self, arrays: Sequence[Tensor], times: Tensor) -> None:
        for rows in (array.view_as(self._waves) for array in arrays):
            rows.copy_(reordered(rows, times, self._waves))

    def _filtered(self, data: Tensor, diagonal: Tensor, _: Tensor) -> Tensor:
        if self._matrices is None:
            flat = torch.cat([matrix.flatten() for own in self._formed() for matrix in own])
            self._matrices = flat.view(len(self._bands), -1)
        waves, starts = (
            torch.fft.rfft(data.view_as(self._waves)),
            tuple(band.start for band in self._bands),
        )
        twiddle = torch.view_as_real(self._cosines.twiddle)
        band_filter(torch.view_as_real(waves), twiddle, self._matrices, diagonal, starts)
        rows: Tensor = torch.fft.irfft(waves, self.length)
        return rows.view_as(data)


def _halving(modes: list[int]) -> int:
    """Where to part the modes of a panel so small that two products are quicker than one each."""
    cells = math.prod(modes)
    costs = {k: math.prod(modes[:k]) + math.prod(modes[k:]) for k in range(1, len(modes))}
    middle = min(costs, key=costs.__getitem__, default=0)
    return middle if middle and cells * costs[middle] <= _MOST_FOR_HALVES else 0


def _between(left: Tensor, right: Tensor, data: Tensor, diagonal: Tensor, out: Tensor) -> Tensor:
    coordinates = (left.T @ data.view(len(left), -1) @ right).mul_(diagonal.view(len(left), -1))
    return torch.mm(left @ coordinates, right.T, out=out.view_as(coordinates)).view_as(data)


def _bands(length: int, modes: list[int]) -> list[slice]:
    enough = tuning.FIBRES_PER_BAND_ROW * max(modes) ** 2 / math.prod(modes)
    narrowest = max(tuning.NARROWEST_BAND, enough)
    edges = [length]
    while edges[0] / tuning.BAND_RATIO >= narrowest:
        edges.insert(0, edges[0] // tuning.BAND_RATIO)
    return [slice(*pair) for pair in itertools.pairwise([0, *edges])]
