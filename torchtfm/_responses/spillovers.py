"""Who owes how much of its forecast error variance to whom (Diebold and Yilmaz, 2012)."""

import math

import torch
from torch import Tensor

from torchtfm._base.progress import Progress
from torchtfm._responses.moving_average import MovingAverage, blocks, one_hot, summed_squares


def shares_of_series(
    average: MovingAverage, horizon: int, mode: int | None, bar: Progress
) -> Tensor:
    """(d, senders): `sum_h (Psi_h B)_ij^2`, added up over a mode's rows, in rows that sum to 1.

    The row of a series that never moves is NaN.
    """
    like, dims = average.unit, tuple(average.unit.shape)
    cells = math.prod(dims)
    senders = torch.arange(cells, device=like.device)
    if mode is not None:
        senders = senders // math.prod(dims[mode + 1 :]) % dims[mode]
    table = like.new_zeros(cells if mode is None else dims[mode], cells)
    for places in blocks(cells, cells):
        squares = summed_squares(average.to_series(one_hot(places, dims, like), horizon))
        table.index_add_(0, senders[places], squares)
        bar.advance(len(squares))
    return table.div_(table.sum(0)).T


def by_row(shares: Tensor, dims: tuple[int, ...], mode: int) -> Tensor:
    """(d_k, d_k): the mean of the shares of each row's series."""
    table = shares.reshape(*dims, -1).movedim(mode, 0).reshape(dims[mode], -1, dims[mode]).nansum(1)
    return table / table.sum(1, True)
