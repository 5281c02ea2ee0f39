"""Cheap signs that the default method's answer needs a second opinion."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtfm._estimation.problem import Estimate
from torchtfm._factor import tuning
from torchtfm._model import RankEstimate
from torchtfm._series.halves import partner_modes, shows_correlation
from torchtfm._series.series import Series

_is_wanted = contextvars.ContextVar("is_wanted", default=True)


@contextlib.contextmanager
def unjudged() -> Iterator[None]:
    """For fits whose loadings nobody reads, such as those of a search over ranks."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def is_suspect(
    series: Series, estimate: Estimate, eigenvalues: Sequence[Tensor], evidence: RankEstimate | None
) -> bool:
    """A direction of the noise that was taken for a factor has others close behind it."""
    if not _is_wanted.get() or series.source.batch_shape:  # No rank rule takes a batch.
        return False
    if not estimate.converged or _leaves_out_much(series, evidence):
        return True
    rank = tuple(loading.shape[-1] for loading in estimate.loadings)
    closeness = _closest(series, eigenvalues, rank)
    return closeness > tuning.TOO_CLOSE or (
        closeness > tuning.CLOSE and _is_correlated(series, estimate, rank)
    )


def _leaves_out_much(series: Series, evidence: RankEstimate | None) -> bool:
    """A weak factor that the bootstrap has lost still shows in the correlations that it judged."""
    if evidence is None or evidence.rule != "bootstrap" or len(series.dims) == 1:
        return False
    left_out = [v[rank : rank + 1] for v, rank in zip(evidence.spectra, evidence.rank, strict=True)]
    return max(series.decide(torch.cat(left_out)).tolist(), default=0) > tuning.LOST_FACTOR


def _closest(series: Series, eigenvalues: Sequence[Tensor], rank: tuple[int, ...]) -> float:
    """For the worst mode."""
    modes = [mode for mode in series.modes if rank[mode] < series.dims[mode]]
    if not modes:
        return 0
    # The smallest eigenvalues fall away in any noise, so only the first half can show a gap.
    ends = [
        max(min(r + tuning.LOOK_AHEAD, (d + 1) // 2 + 1, series.n_times // 2), r + 1)
        for r, d in zip(rank, series.dims, strict=True)
    ]
    wanted = [eigenvalues[mode][0, rank[mode] - 1 : ends[mode]] for mode in modes]
    values = iter(series.decide(torch.cat(wanted)).tolist())
    return max(_closeness(list(itertools.islice(values, len(part)))) for part in wanted)


def _closeness(values: list[float]) -> float:
    """0 if a clear gap follows later: then the rank is low, but all that is kept is factors."""
    ratios = [low / high if high else 0 for high, low in itertools.pairwise(values)]
    return ratios[0] if min(ratios) > tuning.CLOSE else 0


def _is_correlated(series: Series, estimate: Estimate, rank: tuple[int, ...]) -> bool:
    if not (partners := partner_modes(series, rank)):
        return False
    with torch.no_grad():
        return bool(series.decide(shows_correlation(series, estimate.loadings, partners)).any())
