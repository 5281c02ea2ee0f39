"""Whether the default method's answer can be trusted."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchtfm._base.naming import mode_name
from torchtfm._base.warning import FitWarning, warn
from torchtfm._estimation.problem import Estimate
from torchtfm._factor import tuning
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


def warn_if_in_doubt(series: Series, estimate: Estimate, eigenvalues: Sequence[Tensor]) -> None:
    if _is_wanted.get() and (doubt := _doubt(series, estimate, eigenvalues)):
        warn(
            FitWarning,
            f"this fit cannot be trusted: {doubt}. For weak factors or correlated noise use "
            'fit(x, "contrast", method="whitened"), and to compress data that have no clear rank '
            'fit(x, "validation", method="hooi")',
        )


def _doubt(series: Series, estimate: Estimate, eigenvalues: Sequence[Tensor]) -> str | None:
    """A direction of the noise that was taken for a factor has others close behind it."""
    rank = tuple(loading.shape[-1] for loading in estimate.loadings)
    closeness, mode = _closest(series, eigenvalues, rank)
    if closeness > tuning.TOO_CLOSE or (
        closeness > tuning.CLOSE and _is_correlated(series, estimate, rank)
    ):
        cause = "what it leaves is correlated between rows, and " * (closeness <= tuning.TOO_CLOSE)
        return (
            f"{cause}in mode {mode_name(mode)} eigenvalue {rank[mode] + 1} is {closeness:.0%} of "
            f"eigenvalue {rank[mode]}, so the loadings may follow noise, or the rank may be wrong"
        )
    return None if estimate.converged else f"its loadings still move after {estimate.n_iter} steps"


def _closest(
    series: Series, eigenvalues: Sequence[Tensor], rank: tuple[int, ...]
) -> tuple[float, int]:
    """For the worst mode, and the worst member of a batch."""
    modes = [mode for mode in series.modes if rank[mode] < series.dims[mode]]
    if not modes:
        return 0, 0
    # The smallest eigenvalues fall away in any noise, so only the first half can show a gap.
    ends = [
        max(min(r + tuning.LOOK_AHEAD, (d + 1) // 2 + 1, series.n_times // 2), r + 1)
        for r, d in zip(rank, series.dims, strict=True)
    ]
    wanted = [eigenvalues[mode][:, rank[mode] - 1 : ends[mode]] for mode in modes]
    rows, begin, found = series.decide(torch.cat(wanted, 1)).tolist(), 0, []
    for mode, values in zip(modes, wanted, strict=True):
        end = begin + values.shape[1]
        found += [(_closeness(row[begin:end]), mode) for row in rows]
        begin = end
    return max(found)


def _closeness(values: list[float]) -> float:
    """0 if a clear gap follows later: then the rank is low, but all that is kept is factors."""
    ratios = [low / high if high else 0 for high, low in itertools.pairwise(values)]
    return ratios[0] if min(ratios) > tuning.CLOSE else 0


def _is_correlated(series: Series, estimate: Estimate, rank: tuple[int, ...]) -> bool:
    if not (partners := partner_modes(series, rank)):
        return False
    with torch.no_grad():
        return bool(series.decide(shows_correlation(series, estimate.loadings, partners)).any())
