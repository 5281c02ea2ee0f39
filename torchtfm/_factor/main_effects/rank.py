"""Lam and Cen's rule for the rank of what the main effects leave."""

from collections.abc import Sequence

import numpy as np

from torchtfm._factor import tuning
from torchtfm._linalg.eigen import floored
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import RankEstimate
from torchtfm._series.series import Series


def choose_rank(series: Series, matrices: Sequence[Scatter]) -> RankEstimate:
    """The smallest `(lambda_{j+1} + xi) / (lambda_j + xi)` in the first half of each spectrum.

    The ridge is `xi = 0.2 sigma^2 d ((T d / d_k)^(-1/2) + d_k^(-1/2))`. The paper takes the noise
    variance `sigma^2` to be 1. Here it is estimated, so that the data's units do not matter.
    """
    cells, ranks, spectra = series.cells, [], []
    values = [series.decide(floored(matrix.spectrum()))[0].astype(float) for matrix in matrices]
    halves = [max(min(size, series.n_times * cells // size) // 2, 1) for size in series.dims]
    noise = min(
        own[min(half, size - 2) : size - 1].mean() * size / cells
        for own, half, size in zip(values, halves, series.dims, strict=True)
    )
    for own, half, size in zip(values, halves, series.dims, strict=True):
        rate = (series.n_times * cells / size) ** -0.5 + size**-0.5
        ridged = own[:half] + tuning.EFFECTS_RIDGE * noise * cells * rate
        ranks.append(1 + int(np.argmin(ridged[1:] / ridged[:-1])) if half > 1 else 1)
        spectra.append(series.tensor(ridged / ridged[0]))
    return RankEstimate(
        rank=tuple(ranks), rule="ratio", spectra=tuple(spectra), path=(tuple(ranks),)
    )
