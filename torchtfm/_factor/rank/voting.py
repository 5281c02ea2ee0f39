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
    thresholds = ballot.thresholds
    passed = thresholds.searchsorted(spectra)  # How many thresholds each one passes.
    resampled = passed[1:] if len(passed) > 1 else passed
    spread = _spread_of_ranks(resampled, len(thresholds))
    first, end = _allowed(passed[0], ballot)

    def steadiest(begin: int) -> int:
        """With nothing allowed, the threshold that comes nearest to the allowed ranks."""
        return begin + int(spread[begin:end].argmin()) if begin < end else max(end - 1, 0)

    chosen = steadiest(first)
    votes = np.bincount((resampled > chosen).sum(1), minlength=passed.shape[1] + 1)
    return Count(chosen, steadiest(0) < first, votes.tolist(), spectra[0].tolist())


def in_doubt(spectra: NDArray[Any], errors: NDArray[Any], ballot: Ballot) -> list[int]:
    """The resamples that could change `vote`, if each row may be off by its error."""
    count, voters = len(ballot.thresholds), len(spectra) - 1
    low, high = (ballot.thresholds.searchsorted(spectra + s * errors[:, None]) for s in (-1, 1))
    starts, ends = (np.bincount(side.ravel(), minlength=count + 1) for side in (low, high))
    unsure = (starts - ends).cumsum()[:count]  # Eigenvalues that may lie on either side.
    # A rank that changes by one moves the root of the spread by at most root B.
    root, slack = np.sqrt(_spread_of_ranks(low[1:], count)), unsure * (voters**0.5 + 1e-6)
    (first, end), could_win = _allowed(low[0], ballot), np.zeros(count + 1, int)
    could_win[max(end - 1, 0) + 1] = first >= end
    for begin in {0, first} & {*range(end)}:
        least, most = (root - slack)[begin:end].clip(0), (root + slack)[begin:end]
        wins_ties = np.arange(end - begin) <= most.argmin()
        could_win[begin + 1 : end + 1] |= np.where(
            wins_ties, least <= most.min(), least < most.min()
        )
    winners = could_win.cumsum()  # Below each threshold.
    rows: list[int] = np.flatnonzero((winners[high] > winners[low]).any(1)).tolist()
    return rows


def _allowed(passed: NDArray[Any], ballot: Ballot) -> tuple[int, int]:
    """The range of thresholds at which the data themselves have an allowed rank."""
    # They have rank r or more at the first `reach[r]` thresholds.
    reach = dict(enumerate([len(ballot.thresholds), *passed.tolist()]))
    return reach.get(ballot.max_rank + 1, 0), reach.get(ballot.min_rank, 0)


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
