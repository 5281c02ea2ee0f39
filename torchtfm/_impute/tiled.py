"""Fills a large panel tile by tile, and a small one as one tile."""

import math
from collections.abc import Iterator

from torch import Tensor

from torchtfm._base.naming import naming_among
from torchtfm._base.progress import Progress
from torchtfm._estimation.census import Census
from torchtfm._impute import tuning
from torchtfm._impute.calendar import Adjusted
from torchtfm._impute.filler import Filler, fillers
from torchtfm._impute.foldings import Folding
from torchtfm._series.draws import Draws
from torchtfm._series.tiles import Tile, cut, series_per_tile, tiles_of
from torchtfm._timeseries.seasonality.periods import Search


def tile_fillers(
    x: Tensor,
    census: Census,
    periods: tuple[float, ...] | Search,
    is_robust: bool,
    draws: Draws,
    bar: Progress,
) -> Iterator[tuple[Tile, Adjusted, list[Filler]]]:
    """For each tile that has gaps. Its fillers must have run before the next is asked for.

    The first one shows which foldings the others can leave out.
    """
    most = series_per_tile(len(x), math.prod(x.shape[1:]), tuning.TILE_SERIES)
    tiles = tiles_of(census.fullness, most)
    needless: set[Folding] | None = None
    for index, tile in enumerate(tiles):
        part = cut(x, tile.rows, 1)
        if len(tiles) > 1 and not part.isnan().any():
            continue
        with naming_among(tile.rows):
            adjusted = Adjusted.of(part, periods, is_robust)
        own = fillers(adjusted.panel, draws, bar, needless or (), f" of tile {index}" * bool(index))
        yield tile, adjusted, own
        if needless is None and len(tiles) > 1:
            needless = own[0].needless()
