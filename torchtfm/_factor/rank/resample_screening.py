"""Screens the resamples of a series that several processes hold, as the CPU kernel does for one.

A resample only casts a vote, so its eigenvalues are found in float32, and found again in full
only where rounding could change the result.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._factor.rank.voting import Ballot, Count, in_doubt, vote
from torchtfm._series import screening
from torchtfm._series.correlations import correlation_spectra, spectra_of
from torchtfm._series.samples import Samples, rough_scatters
from torchtfm._series.series import Series

_WIDEST_ERROR = 0.05  # Of an eigenvalue. Past it, most resamples would be in doubt.


def screened_votes(series: Series, requests: list[Samples], ballot: Ballot) -> dict[int, Count]:
    """By mode. Those whose resamples float32 cannot hold are left out."""
    floor, counts = ballot.thresholds[0], {}
    own = correlation_spectra(series, [one.only(slice(1)) for one in requests], floor)
    for samples, exact in zip(requests, own, strict=True):
        if rough := _rough_spectra(series, samples, floor - _WIDEST_ERROR):
            spectra, errors = rough
            spectra[0], errors[0] = exact, 0
            if rows := in_doubt(spectra, errors, ballot):
                (spectra[rows],) = correlation_spectra(series, [samples.only(rows)], floor)
            counts[samples.mode] = vote(spectra, ballot)
    return counts


def _rough_spectra(
    series: Series, samples: Samples, floor: float
) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """Each sample's eigenvalues, and how far they may be off."""
    (least, most), diagonals, parts = screening.SAFE_RANGE, [], []
    for scatters in rough_scatters(series, samples):
        diagonals.append(series.decide(scatters[0].diagonal(0, 1, 2).double()))
        if not ((least < diagonals[-1]) & (diagonals[-1] < most)).all():
            return None
        parts.append(spectra_of(series, scatters, floor).astype(np.float64))
    variances, spectra = np.concatenate(diagonals), np.concatenate(parts)
    # Where a row's fibres cancel, what is left of it has fewer good digits.
    losses = np.sqrt(variances.max(0) / variances).max(1)
    errors = screening.relative_error(series, samples.mode) * losses * spectra[:, 0]
    return (spectra, errors) if errors.max() <= _WIDEST_ERROR else None
