"""Linear filters, one for each row. A polynomial's column j is its coefficient of lag j."""

import torch
from torch import Tensor

from torchtfm.ops._dispatch import kernel

_HANKEL_ELEMENTS = 1 << 20


def convolved(rows: Tensor, polynomial: Tensor, length: int) -> Tensor:
    """The first `length` terms of the convolution along the last axis."""
    rows, polynomial = rows[..., :length], polynomial[..., :length]
    size = 1 << (max(rows.shape[-1] + polynomial.shape[-1] - 1, length) - 1).bit_length()
    spectrum = torch.fft.rfft(rows, size) * torch.fft.rfft(polynomial, size)
    result: Tensor = torch.fft.irfft(spectrum, size)[..., :length]
    return result


@kernel
def moving_sums(rows: Tensor, response: Tensor, widths: tuple[int, ...]) -> Tensor:
    """(widths, series, T): the rows, convolved with the first so many terms of the response."""
    return torch.stack([convolved(rows, response[:, :width], rows.shape[1]) for width in widths])


def continued(rows: Tensor, polynomial: Tensor, count: int, period: int = 0) -> Tensor:
    """The next `count` values that the filter, whose first term is 1, would turn into zeros.

    Rows that are shorter than the filter are taken to have begun with more cycles like their first
    `period` values, or else with zeros. A leading axis of `rows` is a batch.
    """
    order, period = polynomial.shape[1] - 1, min(period, rows.shape[-1])
    rows = rows[..., max(rows.shape[-1] - order, 0) :]
    if rows.ndim > 2:
        return _continued_at_once(rows, polynomial, count, period)
    return recursion(_padded(rows, order, period), polynomial, count)


@kernel
def recursion(rows: Tensor, polynomial: Tensor, count: int) -> Tensor:
    weights, known = -polynomial[:, 1:].flip(1), rows.shape[1]
    path = torch.cat([rows, rows.new_empty(len(rows), count)], 1)
    for time in range(known, known + count):
        reach = min(time, weights.shape[1])
        path[:, time] = torch.linalg.vecdot(path[:, time - reach : time], weights[:, -reach:])
    return path[:, known:]


def _padded(rows: Tensor, length: int, period: int) -> Tensor:
    """With more cycles like the first in front, if the rows are shorter than `length`."""
    short = length - rows.shape[-1]
    if short <= 0 or not period:
        return rows
    return torch.cat([rows[..., :period].tile(-(-short // period))[..., -short:], rows], -1)


def _continued_at_once(rows: Tensor, polynomial: Tensor, count: int, period: int) -> Tensor:
    """What the past adds to each step is a Hankel product, and the inverse filter does the rest."""
    length, order = rows.shape[-1], polynomial.shape[1] - 1
    steps, cycles = min(count, order), -((length - order) // period) if period else 0
    width, inputs = length + cycles * period, []
    size = max(_HANKEL_ELEMENTS // (steps * width), 1)
    for own, past in zip(polynomial.split(size), rows.split(size, 1), strict=True):
        weights = torch.constant_pad_nd(own[:, 1:].flip(1), [width + steps - 1 - order, 0])
        hankel = weights.unfold(1, width, 1)  # The last step first.
        total = hankel[..., -length:].contiguous()
        if cycles:
            total[..., :period] += hankel[..., :-length].unflatten(2, (cycles, period)).sum(2)
        inputs.append(-(past.transpose(0, 1) @ total.mT).transpose(0, 1).flip(2))
    return convolved(torch.cat(inputs, 1), impulse_response(polynomial, count), count)


def impulse_response(polynomial: Tensor, count: int) -> Tensor:
    """The first `count` terms of the inverse filter."""
    shock = polynomial.new_ones(len(polynomial), 1)
    return torch.cat([shock, continued(shock, polynomial[:, : count + 1], count - 1)], 1)


def is_stable(polynomial: Tensor) -> Tensor:
    """Whether no root lies in the unit disc: only then does the phase not wind around zero."""
    values = torch.fft.rfft(polynomial, max(64, 2 << polynomial.shape[1].bit_length()))
    winding = (values[:, 1:] * values[:, :-1].conj()).angle().sum(1)
    stable: Tensor = (values[:, 0].real > 0) & (winding.abs() < torch.pi / 2)
    return stable
