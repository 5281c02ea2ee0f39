"""A Kronecker basis for each band of frequencies.

The last axis gets the discrete cosine transform. Its frequencies are cut into bands, since series
move together differently over hours and over months, and each band has its own basis of each mode.
"""

import itertools
import math

from torch import Tensor

from torchtfm._linalg.cosines import Cosines
from torchtfm._timeseries import tuning
from torchtfm._timeseries.basis.mode import fit_mode_basis, identity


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
        for band, bases in zip(self._bands, self._bases, strict=True):
            part, gains = coordinates[band], coordinates.new_ones(())
            first, second = self._waves.view(-1)[: part.numel()], self._spare[: part.numel()]
            for mode, size in list(enumerate(self.modes))[self._fixed_modes :]:
                moved = part.movedim(mode + 1, -1)
                fibres = bases[mode].out_of(
                    first.view(moved.shape).copy_(moved).view(-1, size), second
                )
                weights = variances[band].mean(mode + 1).flatten().add(1e-12).pow(-evenness / 2)
                weighted = first.view_as(fibres).copy_(fibres).mul_(weights)
                bases[mode], gain = fit_mode_basis(weighted, most)
                moved.copy_(bases[mode].into(fibres, first).view(moved.shape))
                gains = gains[..., None] * gain
            part.square_().mul_(gains)
        return coordinates


def _bands(length: int, modes: list[int]) -> list[slice]:
    enough = tuning.FIBRES_PER_BAND_ROW * max(modes) ** 2 / math.prod(modes)
    narrowest = max(tuning.NARROWEST_BAND, enough)
    edges = [length]
    while edges[0] / tuning.BAND_RATIO >= narrowest:
        edges.insert(0, edges[0] // tuning.BAND_RATIO)
    return [slice(*pair) for pair in itertools.pairwise([0, *edges])]
