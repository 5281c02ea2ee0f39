"""Rules out, in float32, the samples that cannot be among pre-averaging's best in float64.

A score only ranks its sample, so nearly all of the work needs few digits. The samples that remain
are scored again at full precision, so the choice is the one that all of them would have given.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._linalg.eigen import spectrum
from torchtfm._series.samples import Samples, rough_scatters
from torchtfm._series.series import Series

_LEAST_MULTIPLY_ADDS = 3e7
_LEAST_SAMPLES_PER_KEPT = 16
_WIDEST_DOUBT = 0.05  # Scores that are less sure than this would rule out too few samples.
SAFE_RANGE = 2.0**-60, 2.0**60  # For the entries of a float32 scatter.


def shortlist(series: Series, samples: Samples, eigen_index: int, n_keep: int) -> Samples:
    """Some of the samples, among which are the `n_keep` with the best lambda_1 / lambda_j."""
    if not is_worth_trying(series, samples, max(_LEAST_SAMPLES_PER_KEPT * n_keep, 64)):
        return samples
    (mode, weights, *_), (least, most) = samples, SAFE_RANGE
    rounding = relative_error(series, mode)

    def ends(scatters: Tensor) -> NDArray[Any]:
        return series.decide(spectrum(scatters[0], 2, eigen_index - 1)).astype(np.float64)

    (trial,) = series.total(lambda block: [block.scatter(weights[:2], mode)])
    first, middle = ends(trial).max(0)
    if not least < first < most or rounding * first > _WIDEST_DOUBT * middle:
        return samples
    pairs = []
    for scatters in rough_scatters(series, samples):
        if not series.decide(scatters.diagonal(0, 2, 3).amax()) < most:
            return samples
        pairs.append(ends(scatters))
    return samples.only(contenders(np.concatenate(pairs), rounding, n_keep))


def relative_error(series: Series, mode: int) -> float:
    """How far a float32 eigenvalue may be off, over the largest that any sample has.

    Rounding grows as the root of a sum's length, and there are sums over fibres, time and rows.
    That is no worst case. Were it exceeded, a sample could give way to one that scores as well to
    within float32's error.
    """
    return rounding_of(series.cells, series.source.total_length, series.dims[mode])


def rounding_of(cells: int, length: int, size: int) -> float:
    return torch.finfo(torch.float32).eps * sum(map(math.sqrt, (cells / size, length, size)))


def contenders(pairs: NDArray[Any], rounding: float, n_keep: int) -> list[int]:
    """The rows of (lambda_1, lambda_j) whose ratio is not surely beaten by `n_keep` others."""
    first, middle = pairs.T
    error = rounding * first.max()
    bar = np.sort((first - error) / (middle + error))[-n_keep]
    rows: list[int] = np.flatnonzero(first + error >= max(bar, 0) * (middle - error)).tolist()
    return rows


def is_worth_trying(series: Series, samples: Samples, least_samples: int = 16) -> bool:
    count, size, source = samples.weights.shape[0], series.dims[samples.mode], series.source
    work = count * source.total_length * (series.cells + size * size / 2)
    return (
        # With more processes, each has less to save and waits longer for the further exchanges.
        work >= _LEAST_MULTIPLY_ADDS * source.peers.count**2
        and count >= least_samples
        and series.like.dtype == torch.float64
        and source.is_in_cpu_memory  # A GPU would wait for the host, and a disk be read again.
        and series.batch_size == 1
        and samples.shared is None
        and series.n_times >= size
        and not torch.is_grad_enabled()
    )
