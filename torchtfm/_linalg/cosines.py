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
    """

    def __init__(self, length: int, like: Tensor) -> None:
        self._length = length
        steps = torch.arange(length, dtype=torch.float64, device="cpu")
        norms = torch.full_like(steps, math.sqrt(2 / length))
        norms[0] = math.sqrt(1 / length)
        self._matrix: Tensor | None = None
        if length <= _LONGEST_DENSE:
            waves = torch.cos((steps[:, None] + 0.5) * steps * (math.pi / length))
            self._matrix = sent(norms * waves, like)
            return
        # Makhoul (1980): even times, then odd times backwards, need one real FFT of this length.
        order = torch.cat([steps[::2], steps[1::2].flip(0)]).long()
        self._order, self._inverse = sent(order, like), sent(order.argsort(), like)
        twiddle = torch.polar(norms, steps * (-0.5 * math.pi / length))[: length // 2 + 1]
        self._twiddle = sent(twiddle, like, like.dtype.to_complex())

    def into(self, rows: Tensor, out: Tensor) -> Tensor:
        if self._matrix is not None:
            return turn(rows, self._matrix, out)
        half = len(self._twiddle)
        torch.gather(rows, 1, self._order.expand_as(rows), out=out)
        for part in _parts(out):
            waves = torch.fft.rfft(part).mul_(self._twiddle)
            part[:, :half] = waves.real
            torch.neg(waves.imag[:, 1 : self._length - half + 1].flip(1), out=part[:, half:])
        return out

    def out_of(self, coefficients: Tensor, out: Tensor) -> Tensor:
        if self._matrix is not None:
            return turn(coefficients, self._matrix.T, out)
        half, untwiddle = len(self._twiddle), 1 / self._twiddle
        for part, result in zip(_parts(coefficients), _parts(out), strict=True):
            waves = self._twiddle.new_zeros(len(part), half)
            waves.real.copy_(part[:, :half])
            waves.imag[:, 1:].sub_(part[:, self._length - half + 1 :].flip(1))
            rows = torch.fft.irfft(waves.mul_(untwiddle), self._length)
            torch.gather(rows, 1, self._inverse.expand_as(rows), out=result)
        return out


def quick_length(length: int) -> int:
    """The least length from this one on with no prime factor over 7, which would slow the FFT."""
    while length > _LONGEST_DENSE and pow(2 * 3 * 5 * 7, length.bit_length(), length):
        length += 1
    return length


def _parts(rows: Tensor) -> tuple[Tensor, ...]:
    """The FFT makes copies of its own, which are kept small."""
    return rows.chunk(_PARTS if rows.is_cpu and rows.numel() > _LARGEST_WHOLE else 1)
