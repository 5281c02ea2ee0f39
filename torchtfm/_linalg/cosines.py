"""The orthonormal cosine transform (DCT-II) along the last axis."""

import math

import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._linalg.change_basis import turn

_LONGEST_DENSE = 256  # Up to here one matrix product beats the FFT and its shuffles.
_LARGEST_WHOLE = 1 << 18
_PARTS = 4


class Cosines:
    """`into` takes rows of `length` to their coefficients, slowest wave first.

    Both directions write to `out`, which is contiguous and is not their input.

    By Makhoul (1980), the times in `order` need one real FFT of this length. Its wave k, times
    `twiddle`, has the coefficient k as its real part, and minus that of `length - k` as the other.
    """

    def __init__(self, length: int, like: Tensor) -> None:
        steps = torch.arange(length, dtype=torch.float64, device="cpu")
        norms = torch.full_like(steps, math.sqrt(2 / length))
        norms[0] = math.sqrt(1 / length)
        order, half = torch.cat([steps[::2], steps[1::2].flip(0)]).long(), length // 2 + 1
        self.order, self.inverse = sent(order, like), sent(order.argsort(), like)
        twiddle = torch.polar(norms, steps * (-0.5 * math.pi / length))[:half]
        self.twiddle = sent(twiddle, like, like.dtype.to_complex())
        self._matrix: Tensor | None = None
        if length <= _LONGEST_DENSE:
            waves = torch.cos((steps[:, None] + 0.5) * steps * (math.pi / length))
            self._matrix = sent(norms * waves, like)
            return
        # Among the waves' real and imaginary parts, side by side.
        low, high = steps.long()[:half], steps.long()[half:]
        self._places = sent(torch.cat([2 * low, 2 * (length - high) + 1]), like)
        self._sources = sent(torch.stack([low, -low % length], 1).flatten(), like)
        self._untwiddle = sent(1 / twiddle, self.twiddle, self.twiddle.dtype)

    def into(self, rows: Tensor, out: Tensor) -> Tensor:
        if self._matrix is not None:
            return turn(rows, self._matrix, out)
        reordered(rows, self.order, out)
        for part in _parts(out):
            waves = torch.view_as_real(torch.fft.rfft(part).mul_(self.twiddle))
            reordered(waves.flatten(1), self._places, part)[:, len(self.twiddle) :].neg_()
        return out

    def out_of(self, coefficients: Tensor, out: Tensor) -> Tensor:
        if self._matrix is not None:
            return turn(coefficients, self._matrix.T, out)
        for part, result in zip(_parts(coefficients), _parts(out), strict=True):
            # The inverse FFT ignores the imaginary part of the first wave.
            waves = torch.view_as_complex(reordered(part, self._sources).unflatten(1, (-1, 2)))
            waves = waves.conj_physical_().mul_(self._untwiddle)
            reordered(torch.fft.irfft(waves, len(self.order)), self.inverse, result)
        return out


def reordered(rows: Tensor, columns: Tensor, out: Tensor | None = None) -> Tensor:
    return torch.gather(rows, 1, columns.expand(len(rows), -1), out=out)


def quick_length(length: int) -> int:
    """The least length from this one on with no prime factor over 7, which would slow the FFT."""
    while length > _LONGEST_DENSE and pow(2 * 3 * 5 * 7, length.bit_length(), length):
        length += 1
    return length


def _parts(rows: Tensor) -> tuple[Tensor, ...]:
    """The FFT makes copies of its own, which are kept small."""
    return rows.chunk(_PARTS if rows.is_cpu and rows.numel() > _LARGEST_WHOLE else 1)
