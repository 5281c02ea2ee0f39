"""Linear filters, one for each row. A polynomial's column j is its coefficient of lag j."""

import torch
from torch import Tensor


def convolved(rows: Tensor, polynomial: Tensor, length: int) -> Tensor:
    """The first `length` terms of the convolution along the last axis."""
    rows, polynomial = rows[..., :length], polynomial[..., :length]
    size = 1 << (max(rows.shape[-1] + polynomial.shape[-1] - 1, length) - 1).bit_length()
    spectrum = torch.fft.rfft(rows, size) * torch.fft.rfft(polynomial, size)
    result: Tensor = torch.fft.irfft(spectrum, size)[..., :length]
    return result


def continued(rows: Tensor, polynomial: Tensor, count: int) -> Tensor:
    """The next `count` values that the filter, whose first term is 1, would turn into zeros."""
    weights = -polynomial[:, 1:].flip(1)
    known = min(rows.shape[1], weights.shape[1])
    path = torch.cat([rows[:, rows.shape[1] - known :], rows.new_empty(len(rows), count)], 1)
    for time in range(known, known + count):
        reach = min(time, weights.shape[1])
        path[:, time] = torch.linalg.vecdot(path[:, time - reach : time], weights[:, -reach:])
    return path[:, known:]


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
