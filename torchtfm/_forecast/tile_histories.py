"""The histories of a panel's tiles, wherever their values and covariates are held."""

import dataclasses
import itertools
import zlib
from collections.abc import Iterator, Sequence

from torch import Tensor

from torchtfm._forecast.history import History
from torchtfm._series.holding import Holding
from torchtfm._series.tiles import Tile, cut
from torchtfm._timeseries.effects.known import Known


def tile_histories(
    panel: Holding, known: Known, wanted: Sequence[Sequence[Tile]], first: int
) -> Iterator[History]:
    """Of the tiles that this process wants, from the time `first` on, given each one's wishes."""
    own, known = wanted[panel.peers.index], known.rows(slice(first, None))
    values = panel.tiles(wanted, first)
    if panel.axis and panel.peers.count > 1:
        columns = list(_covariates_by_tile(panel, known, wanted))
        knowns = (known.holding(next(one) for one in columns) for _ in own)
    else:
        knowns = (known.within(tile.rows) for tile in own)
    return (History.of(x, first, beside) for x, beside in zip(values, knowns, strict=True))


def history_within(history: History, tile: Tile) -> History:
    values = cut(history.values.unflatten(-2, history.dims), tile.rows, -len(tile.rows) - 1)
    values, known = values.flatten(-len(tile.rows) - 1, -2), history.known.within(tile.rows)
    return dataclasses.replace(history, values=values, dims=tile.dims, known=known)


def _covariates_by_tile(
    panel: Holding, known: Known, wanted: Sequence[Sequence[Tile]]
) -> Iterator[Iterator[Tensor]]:
    """Those that differ along the sharded mode travel as the values do."""
    mode, peers = panel.axis - 1, panel.peers
    _check_alike(panel, known)
    lengths = peers.gather_integers([0, *(one.values.shape[mode] for one in known.covariates)])
    held = [end - start for start, end in itertools.pairwise(panel.edges)]
    for one, sizes in zip(known.covariates, [*zip(*lengths, strict=True)][1:], strict=True):
        values = one.values.movedim(-1, 0)
        shape = list(values.shape)
        if max(sizes) > 1 or max(held) == 1:
            shape[panel.axis] = held[peers.index]
            values, shape[panel.axis] = values.expand(shape), panel.shape[panel.axis]
            tiles = Holding(values, tuple(shape), panel.edges, panel.axis, peers).tiles(wanted)
        else:
            tiles = Holding.of(values).tiles([wanted[peers.index]])
        yield (tile.movedim(0, -1) for tile in tiles)


def _check_alike(panel: Holding, known: Known) -> None:
    mode = panel.axis - 1
    forms = [
        (name, categories, values.dtype, values.shape[:mode], values.shape[mode + 1 :])
        for values, name, categories in known.covariates
    ]
    digests = panel.peers.gather_integers([zlib.crc32(repr(forms).encode())])
    if others := [process for process, one in enumerate(digests) if one != digests[0]]:
        raise ValueError(
            f"the covariates of process {others[0]} differ from those of process 0 in their names, "
            "dtypes or shapes, or in their categories or the order in which those first appear"
        )
