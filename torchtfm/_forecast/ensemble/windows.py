"""Sorts a batch of windows into groups, each of which can be forecast in one pass."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import check_finite, check_not_empty, first_position
from torchtfm._base.devices import sent
from torchtfm._base.offsets import Offset
from torchtfm._calendar.timeline import Timeline
from torchtfm._forecast.covariates import known_by_window
from torchtfm._forecast.ensemble.dynamics import Dynamics
from torchtfm._forecast.history import History
from torchtfm._timeseries.ragged_edge import publication_lags

_NUMBERS_AT_ONCE = 1 << 22  # In one group, whose pass holds a dozen arrays of that size.


def groups_of(
    x: Tensor, model: Dynamics, offset: Offset, covariates: object, horizon: int
) -> Iterator[tuple[list[int], History]]:
    """For (..., L, d_1, ..., d_K): each group's places in the flat batch, and its history.

    Windows belong together if they end with as many empty rows, and their clocks change alike.
    """
    check_not_empty(tuple(x.shape), "x")
    batch_shape = x.shape[: -len(model.dims) - 1]
    values = x.flatten(0, len(batch_shape) - 1).flatten(2).mT
    count, _, length = values.shape
    kinds = _empty_rows(x, values, batch_shape)
    if values.requires_grad:  # A gap has no gradient.
        values = values.masked_fill(values.isnan(), torch.nan)
    offsets = torch.as_tensor(offset).expand(count).view(-1, 1, 1)
    known = known_by_window(covariates, batch_shape, model.dims, length, horizon)
    if timeline := model._labelling.timeline:
        rows = offsets[:, 0].cpu().numpy() + np.arange(length + horizon)
        if clock := Timeline(*timeline).clock_at(rows):
            known, changes = known._replace(clock=clock), np.diff(clock.shifts)
            kinds = np.concatenate([kinds, changes[:, changes.any(0)]], 1)
    offsets, labels = offsets.to(x.device), np.unique(kinds, axis=0, return_inverse=True)[1]
    size = max(_NUMBERS_AT_ONCE // (values.shape[1] * (length + horizon)), 1)
    for label in range(labels.max() + 1):
        alike = np.flatnonzero(labels == label)
        for group in np.array_split(alike, -(-len(alike) // size)):
            index = slice(None) if len(group) == count else sent(group, x)
            beside = x.new_empty(0, 0), known.of_windows(group), 0, offsets[index]
            yield group.tolist(), History(values[index], model.dims, 0, *beside)


def _empty_rows(x: Tensor, values: Tensor, batch_shape: torch.Size) -> np.ndarray:
    """(windows, 1): at the end of each. It also refuses what is infinite or empty."""
    if values.detach().sum().isfinite():
        return np.zeros((len(values), 1), np.int64)
    check_finite(x, "x", allow_nan=True)
    empty = publication_lags(values).amin(1).cpu()
    if (is_empty := empty == values.shape[-1]).any():
        place = ", ".join(map(str, first_position(is_empty.view(batch_shape))))
        raise ValueError(f"window {place} of x has no observed cell, so there is nothing to go on")
    return empty.numpy()
