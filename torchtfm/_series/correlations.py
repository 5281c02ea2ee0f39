"""The leading eigenvalues of the correlation matrices of many samples."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._linalg.eigen import spectrum
from torchtfm._series.samples import Samples, distinct, sample_scatters
from torchtfm._series.series import Series

_COUNTS = 12, 32  # How many eigenvalues are tried before all.
_LEAST_PROBED_SIZE = 100  # From here, a second try for all samples costs more than a first for one.


def correlation_spectra(
    series: Series, requests: Sequence[Samples], floor: float
) -> list[NDArray[Any]]:
    """For each request, (samples, n): all eigenvalues above `floor`, and some below it.

    Those not computed are given as zero. The first sample stays first; the rest may be reordered.
    """
    found: dict[int, list[NDArray[Any]]] = {request.mode: [] for request in requests}
    for batch, values in sample_scatters(series, [distinct(series, one) for one in requests]):
        earlier = found[batch.mode]
        spectra = spectra_of(series, values, floor, *earlier[-1:])
        earlier.append(spectra if batch.repeats is None else spectra.repeat(batch.repeats, 0))
    return [np.concatenate(parts) for parts in found.values()]


def _correlations(values: Tensor) -> Tensor:
    """Or smaller matrices with their eigenvalues. Overwrites `values`. A constant row stays 0."""
    if values.shape[2] == values.shape[3]:
        inverse = values.diagonal(0, 2, 3).rsqrt().nan_to_num_(posinf=0)
        return values.mul_(inverse[..., None, :]).mul_(inverse[..., None])[0]
    inverse = values.square().sum(2, True).rsqrt()
    rows = values.mul_(inverse.nan_to_num_(posinf=0))[0]
    return rows @ rows.mT


def spectra_of(
    series: Series, scatters: Tensor, floor: float, alike: NDArray[Any] | None = None
) -> NDArray[Any]:
    """Overwrites `scatters`. Spectra that are `alike` tell how many eigenvalues to ask for."""
    matrices = _correlations(scatters)
    size, probe = matrices.shape[-1], None
    if alike is None and (size >= _LEAST_PROBED_SIZE or len(matrices) == 1):
        alike = probe = series.decide(spectrum(matrices[:1]))
    expected = 0 if alike is None else (alike > floor).sum(1).max()
    for count in (*(count for count in _COUNTS if expected < count < size), size):
        if probe is not None and len(matrices) == 1:
            values = probe[:, :count]
        else:
            values = series.decide(spectrum(matrices, count))
        if count == size or values[:, -1].max() <= floor:
            break
    padded = np.zeros((len(values), size), values.dtype)
    padded[:, :count] = values
    return padded
