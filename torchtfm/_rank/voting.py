"""The bootstrap's vote: the threshold at which the resamples' ranks vary least, and their ranks."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchtfm.ops._dispatch import fused


class Verdict(NamedTuple):
    rank: int
    threshold: float
    votes: list[int]
    spectrum: list[float]
    is_capped: bool


def judge(
    spectra: NDArray[Any], thresholds: NDArray[np.float64], min_rank: int, max_rank: int
) -> Verdict:
    """The first row of `spectra` is the data's own. The rest, if any, are the resamples'."""
    chosen, passes_over, counts = vote(torch.from_numpy(spectra), thresholds, min_rank, max_rank)
    rank = counts.index(max(counts))
    highest = max(max_rank, *(r for r, count in enumerate(counts) if count))
    largest, *rest = spectra[0].tolist()
    return Verdict(
        rank=min(rank, max_rank),
        threshold=float(thresholds[chosen]),
        votes=(counts + [0] * highest)[: highest + 1],
        spectrum=[largest, *filter(None, rest)],
        is_capped=passes_over or rank > max_rank,
    )


@fused
def vote(
    spectra: Tensor, thresholds: NDArray[np.float64], min_rank: int, max_rank: int
) -> tuple[int, bool, list[int]]:
    """The chosen threshold's index, whether `max_rank` barred a steadier, and each rank's votes."""
    passed = thresholds.searchsorted(spectra.numpy())  # How many thresholds each one passes.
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
    return chosen, steadiest(0) < first, votes.tolist()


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
