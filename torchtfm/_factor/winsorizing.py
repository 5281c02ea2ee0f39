"""Prepares a series for a test, which neither a gap nor a wild time may decide."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.warning import DataWarning, OutlierWarning, silenced
from torchtfm._estimation.options import Options
from torchtfm._estimation.outliers import with_means_at
from torchtfm._estimation.preparation import prepare
from torchtfm._factor import tuning
from torchtfm._factor.missing.em import filled_at
from torchtfm._series.block import Block
from torchtfm._series.series import Series


class Winsorized(NamedTuple):
    series: Series  # Centred, with no gaps, and with no time larger than most.
    sizes: Tensor  # (T,): each time's mean square before that, over the cells seen.
    is_wild: NDArray[np.bool_]  # (T,): these times are 0.


def winsorized(raw: Series, options: Options, rank: tuple[int, ...]) -> Winsorized:
    """Gaps are filled at `rank`. Wild times move the means, so each round may uncover more."""
    is_wild = np.zeros(raw.n_times, bool)
    with silenced(OutlierWarning):
        data = prepare(raw, options)
    for _ in range(tuning.WINSORIZING_ROUNDS):
        sizes = raw.decide(data.series.gathered(_mean_squares, raw.slab_length()))[0]
        usual = np.quantile(sizes[sizes > 0], tuning.USUAL_LEVEL)
        if not (is_new := (sizes > tuning.WILD_RATIO * usual) & ~is_wild).any():
            break
        is_wild |= is_new
        with silenced(DataWarning):
            data = prepare(with_means_at(raw, raw.tensor(is_wild[None])), options)
    series = filled_at(data, rank) if data.has_gaps else data.series
    weights = np.sqrt(usual / sizes.clip(usual)) * ~is_wild
    return Winsorized(
        series.weighted(raw.tensor(weights[None])), raw.tensor(sizes * ~is_wild), is_wild
    )


def _mean_squares(block: Block) -> Tensor:
    return block.centred().flatten(2).square_().nanmean(2).nan_to_num_(0)
