"""Ledoit and Wolf's (2022) quadratic-inverse shrinkage of a sample's eigenvalues."""

from torch import Tensor

from torchtfm.ops._dispatch import kernel


def floored(values: Tensor) -> Tensor:
    """A descending spectrum in float32 that is safe to divide by."""
    return values.maximum(values[0] * 1e-7).clamp_min(1e-20)


@kernel
def shrinkage(values: Tensor, size: int, count: int) -> Tensor:
    """The factor for each that need not be zero, largest first, of `count` vectors of `size`."""
    values = floored(values)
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
    factors: Tensor = shrunk * (values.sum() / total) / values
    return factors
