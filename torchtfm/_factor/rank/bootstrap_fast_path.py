"""Takes each mode's resamples to the vote, by the quickest way that the series allows."""

from collections.abc import Sequence

from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._factor.rank.resample_screening import screened_votes
from torchtfm._factor.rank.voting import Ballot, Count, vote
from torchtfm._linalg.modes import Loadings
from torchtfm._series import screening
from torchtfm._series.correlations import correlation_spectra
from torchtfm._series.directions import covariances_along
from torchtfm._series.samples import Samples, come_as_rows, may_repeat
from torchtfm._series.series import Series
from torchtfm._series.source import Source
from torchtfm.ops._dispatch import fused

_MOST_REPEATING_FIBRES = 7  # With more, nearly all resamples differ.


def poll(
    series: Series, requests: Sequence[Samples], directions: Loadings, ballot: Ballot
) -> list[Count]:
    """Sample 0 of each mode's request is the data, projected on `directions`."""
    counts, rest, own = {}, [], None
    for samples in requests:
        mode, weights = samples[:2]
        if not _suits_one_call(series, samples):
            rest.append(samples)
            continue
        block, screen = series.whole(), None
        if screening.is_worth_trying(series, samples):
            own = own or covariances_along(series, directions)
            screen = own[mode].values, screening.relative_error(series, mode)
        counts[mode] = resample_vote(block.x, block.center, weights, mode, ballot, screen)
        series.progress.advance(1 / len(requests))
    if shared := [samples for samples in rest if _suits_screening(series, samples)]:
        counts |= screened_votes(series, shared, ballot)
    if rest := [samples for samples in rest if samples.mode not in counts]:
        spectra = correlation_spectra(series, rest, ballot.thresholds[0])
        counts |= {one.mode: vote(its, ballot) for one, its in zip(rest, spectra, strict=True)}
    return [counts[mode] for mode in series.modes]


def _suits_one_call(series: Series, samples: Samples) -> bool:
    (count, fibres), mode = samples.weights.shape, samples.mode
    repeats = fibres <= _MOST_REPEATING_FIBRES and may_repeat(series, mode)
    return series.is_whole and count > 1 and not repeats and not come_as_rows(series, mode)


def _suits_screening(series: Series, samples: Samples) -> bool:
    is_shared = series.source.peers.count > 1 and not may_repeat(series, samples.mode)
    return is_shared and screening.is_worth_trying(series, samples)


@fused
def resample_vote(
    x: Tensor,
    center: Tensor,
    weights: Tensor,
    mode: int,
    ballot: Ballot,
    screen: tuple[Tensor, float] | None,
) -> Count:
    """Given the data's own scatter and float32's `relative_error`, the kernel screens the rest."""
    series = Series(Source.in_memory(x), center, Progress(False))
    (spectra,) = correlation_spectra(series, [Samples(mode, weights)], ballot.thresholds[0])
    return vote(spectra, ballot)
