"""Names what the gaps leave unidentified."""

import math

from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.naming import mode_name, row_name, series_name, time_name
from torchtfm._base.warning import DataWarning, warn
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm._series.survey import batch_position


def positions(series: Series, mask: Tensor) -> list[tuple[int, ...]]:
    """The indices at which a mask of (batch, ...) holds, with the batch axes restored."""
    batch_shape = series.source.batch_shape
    return [(*batch_position(member, batch_shape), *at) for member, *at in mask.nonzero().tolist()]


def warn_of_unobserved(raw: Series, counts: Tensor) -> None:
    never = counts == 0
    if cells := list(map(series_name, positions(raw, never))):
        warn(
            DataWarning,
            f"{len(cells)} series are never observed, so their means cannot be identified and "
            f"are guessed from the rows that they lie in: {listing(cells)}",
        )
    for mode in raw.modes if cells else ():
        absent = never.movedim(mode + 1, 1).reshape(raw.batch_size, raw.dims[mode], -1).all(2)
        if rows := [row_name(mode, index) for index in positions(raw, absent)]:
            warn(
                DataWarning,
                f"rows {listing(rows)} of mode {mode_name(mode)} are never observed, so their "
                "loadings cannot be identified and are left at zero",
            )


def warn_of_sparse_times(raw: Series, rank: tuple[int, ...]) -> None:
    """Name the time points at which fewer cells are seen than there are factors."""
    needed = math.prod(rank)

    def is_sparse(block: Block) -> Tensor:
        return ((~block.x.isnan()).flatten(2).sum(2) < needed).to(block.x.dtype)

    sparse = raw.gathered(is_sparse, raw.slab_length()) > 0
    if times := list(map(time_name, positions(raw, sparse))):
        what = "are never observed" if needed == 1 else f"have fewer than {needed} cells observed"
        warn(
            DataWarning,
            f"time points {listing(times)} {what}, so their factors cannot be identified; "
            "whatever the data leave open stays at the mean",
        )


def series_names(mask: Tensor) -> list[object]:
    """Those for which a mask of (d_1, ..., d_K) holds."""
    return [series_name(tuple(index)) for index in mask.nonzero().tolist()]
