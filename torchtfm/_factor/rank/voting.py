"""The bootstrap's vote: the threshold at which the resamples' ranks vary least, and their ranks."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Verdict(NamedTuple):
    rank: int
    threshold: float
    votes: list[int]
    spectrum: list[float]
    is_capped: bool


class Count(NamedTuple):
    chosen: int  # The threshold's index.
    passes_over: bool  # Whether `max_rank` barred a steadier one.
    votes: list[int]  # For each rank from 0.
    spectrum: list[float]  # The data's own, with zeros for eigenvalues that were not computed.


class Ballot(NamedTuple):
    thresholds: NDArray[np.float64]
    min_rank: int
    max_rank: int

    def verdict(self, count: Count) -> Verdict:
        chosen, passes_over, votes, (largest, *rest) = count
        rank = votes.index(max(votes))
        highest = max(self.max_rank, *itertools.compress(itertools.count(), votes))
        return Verdict(
            rank=min(rank, self.max_rank),
            threshold=float(self.thresholds[chosen]),
            votes=(votes + [0] * highest)[: highest + 1],
            spectrum=[largest, *filter(None, rest)],
            is_capped=passes_over or rank > self.max_rank,
        )


def vote(spectra: NDArray[Any], ballot: Ballot) -> Count:
    """The first row of `spectra` is the data's own. The rest, if any, are the resamples'."""
    thresholds, min_rank, max_rank = ballot
    passed = thresholds.searchsorted(spectra)  # How many thresholds each one passes.
    resampled = passed[1:] if len(passed) > 1 else passed
    spread = _spread_of_ranks(resampled, len(thresholds))
    # The data themselves have rank r or more at the first `reach[r]` thresholds.
    reach = dict(enumerate([len(thresholds), *passed[0].tolist()]))
    first, end = reach.get(max_rank + 1, 0), reach.get(min_rank, 0)

    def steadiest(begin: int) -> int:
        """With nothing allowed, the threshold that comes nearest to the allowed ranks."""
        return begin + int(spread[begin:end].argmin()) if begin < end else max(end - 1, 0)

    chosen = steadiest(first)
    votes = np.bincount((resampled > chosen).sum(1), minlength=passed.shape[1] + 1)
    return Count(chosen, steadiest(0) < first, votes.tolist(), spectra[0].tolist())


def _spread_of_ranks(passed: NDArray[Any], n_thresholds: int) -> NDArray[Any]:
    """At each threshold, the variance of the resamples' ranks, times their number squared."""
    samples, size = passed.shape
    positions = n_thresholds - passed.T.ravel()
    # A rank squared is the sum of as many odd numbers. All are whole, so ties are exact.
    odd = np.arange(1.0, 2 * size, 2).repeat(samples)
    ranks = np.bincount(positions, None, n_thresholds)[:n_thresholds].cumsum()
    squares = np.bincount(positions, odd, n_thresholds)[:n_thresholds].cumsum()
    spread: NDArray[Any] = (samples * squares - ranks * ranks)[::-1]
    return spread
