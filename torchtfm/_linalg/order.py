"""Order statistics along an axis, without NaNs, by means that are quick and deterministic."""

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._base.tracing import is_traced
from torchtfm._linalg.gaps import count_by_series

_MOST_SORTED, _LEAST_SORTED = 1 << 17, 4096
_LEAST_FOR_NUMPY = 1 << 10


def ranked(values: Tensor, axis: int = -1) -> Tensor:
    """In ascending order, with NaN last. NumPy sorts in vectors, and ten times as fast."""
    if _suits_numpy(values):
        return torch.from_numpy(np.sort(values.numpy(), axis))
    return values.sort(axis)[0]


def lower_median(values: Tensor, axis: int) -> Tensor:
    """Keeping the axis. On a GPU, deterministic algorithms refuse `nanmedian`."""
    if values.is_cpu and not _suits_numpy(values):
        return values.nanmedian(axis, True)[0]
    return ranked(values, axis).gather(axis, _last(values, axis) // 2)


def row_quantiles(rows: Tensor, levels: tuple[float, ...], spared: int = 0) -> Tensor:
    """(rows, levels): the nearest values, without the `spared` largest.

    A long row is thinned first.
    """
    rows = thinned(rows, max(_MOST_SORTED // len(rows), _LEAST_SORTED))
    last = _last(rows, 1)
    places = (last * sent(levels, rows, torch.float32)).round().long()
    return ranked(rows).gather(1, places.minimum((last - spared).clamp_min(0)))


def interpolated_quantiles(rows: Tensor, levels: Tensor) -> Tensor:
    """(rows, levels), as by `nanquantile`."""
    places, ordered = _last(rows, 1) * levels, ranked(rows)
    below, above = (ordered.gather(1, ends.long()) for ends in (places.floor(), places.ceil()))
    return below.lerp(above, places.frac())


def _last(values: Tensor, axis: int) -> Tensor:
    """The place of the largest value, once they are ranked."""
    counts = count_by_series((values == values).movedim(axis, -1)).movedim(-1, axis)
    return counts.sub_(1).clamp_min_(0)


def _suits_numpy(values: Tensor) -> bool:
    is_plain = values.is_cpu and not (is_traced(values) or values.requires_grad)
    return is_plain and values.numel() >= _LEAST_FOR_NUMPY and values.element_size() > 2


def thinned(rows: Tensor, most: int) -> Tensor:
    """Along the last axis, by a prime that divides no usual period, so that every phase is met."""
    steps = (n for n in (1, 11, 17, 59, 211, 1009) if rows.shape[-1] <= n * most)
    return rows[..., :: next(steps, 4999)]
