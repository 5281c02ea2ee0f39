"""The rank of a plain panel, K = 1, which has no fibres to resample and no signs worth flipping."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.warning import RankWarning, warn
from torchtfm._factor import tuning
from torchtfm._factor.loadings.whitening import WhitenedCovariance, Whitening, fit_whitening
from torchtfm._linalg.eigen import floored
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import RankEstimate
from torchtfm._series.series import Series


def choose_for_panel(
    series: Series, rule: str, min_rank: int, max_rank: int, if_capped: str = ""
) -> RankEstimate:
    """The last clear gap in the spectrum of the whitened data, or else the widest gap.

    Real factors fade by degrees, so a lesser gap will do among those that Bai and Ng count.
    """
    (size,) = series.dims
    count = min(size, series.n_times - 1)
    searched = max(min(count // 2, max(2 * max_rank, tuning.LEAST_SEARCHED)), 1)

    # Noise with memory looks like factors, so the first filter is fitted with none taken out.
    whitening, matrix = _whitened(series, [series.like.new_zeros(1, size, 1)])
    strongest = 1 + int(_gaps(_spectrum(series, matrix, searched + 1)).argmax())
    _, matrix = _whitened(series, whitening.unscaled([matrix.leading(strongest)]))

    spectrum = _spectrum(series, matrix)
    values = spectrum[: searched + 1]
    gaps = _gaps(values)
    is_clear = gaps > max(tuning.PANEL_GAP, 1 + tuning.CHANCE_GAP / count)
    counted = _bai_ng(spectrum, series.n_times)
    if counted <= count // tuning.SERIES_PER_FACTOR:
        is_clear[:counted] |= gaps[:counted] > tuning.HIDDEN_GAP
    clear = np.flatnonzero(is_clear)
    rank = 1 + int(clear[-1]) if len(clear) else 0
    if min_rank and not rank and gaps.max() > tuning.LEAST_PANEL_GAP:
        rank = 1 + int(gaps.argmax())
    if rank > max_rank:
        warn(
            RankWarning,
            if_capped
            or f"max_rank={max_rank} limits the rank of mode 0; call {rule}_rank with a larger one",
        )
    rank = min(max(rank, min_rank, int(size == 1)), max_rank, size)
    return RankEstimate(
        rank=(rank,),
        rule=rule,
        spectra=(series.tensor(values / values[-1]),),
        thresholds=(_between(values / values[-1], rank),),
        path=((rank,),),
    )


def _whitened(series: Series, loadings: Loadings) -> tuple[Whitening, Scatter]:
    whitening = fit_whitening(series, loadings)
    return whitening, WhitenedCovariance(whitening).projected(series, loadings, 0)


def _spectrum(series: Series, matrix: Scatter, count: int | None = None) -> NDArray[Any]:
    leading = floored(matrix.spectrum(count and min(count, matrix.size)))
    values: NDArray[Any] = series.decide(leading)[0]
    return values


def _bai_ng(spectrum: NDArray[Any], n_times: int) -> int:
    """The first minimum of `log V(k) + k (1 / d + 1 / T) log min(d, T)` (Bai and Ng, 2002).

    That is their IC2, where V(k) is the variance that k factors leave.
    """
    size = len(spectrum)
    left = spectrum[::-1].astype(float).cumsum()[::-1]
    penalty = (1 / size + 1 / n_times) * math.log(min(size, n_times))
    return int(np.argmax(np.append(np.log(left[:-1] / left[1:]), 0) <= penalty))


def _gaps(values: NDArray[Any]) -> NDArray[Any]:
    return values[:-1] / values[1:] if len(values) > 1 else np.ones(1)


def _between(values: NDArray[Any], rank: int) -> float:
    """A level that only the first `rank` values pass."""
    padded = [values[0] * tuning.PANEL_GAP, *values, values[-1] / tuning.PANEL_GAP]
    above, below = padded[min(rank, len(values)) :][:2]
    return math.sqrt(above * below)
