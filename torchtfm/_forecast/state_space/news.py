"""`news`: why a nowcast moved between two vintages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_index, check_int, first_position
from torchtfm._base.devices import widened
from torchtfm._base.limits import check_horizon
from torchtfm._base.naming import series_name, time_name
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import DataWarning, warn
from torchtfm._estimation.in_memory import working
from torchtfm._factor.state_space.model import StateSpace, check_state_space
from torchtfm._factor.state_space.smoothed import Smoothed, check_series
from torchtfm._forecast.state_space.news_report import News

# Vintages are unlike if most values differ by this share of their noise.
_LARGE_REVISION = 0.5


@never_compiled
def news(old: ArrayLike, new: ArrayLike, model: StateSpace, target: Sequence[Any]) -> News:
    """Why the estimate of one cell moved between two vintages of the data.

    Under one model, `after = before + revision + sum_j weight_j (actual_j - expected_j)`, where j
    runs over the releases: the cells that `new` has and `old` lacks. The revision comes from the
    values that `old` had and `new` has changed (Banbura and Modugno, 2014).

    Args:
        old: The earlier vintage, (T, d_1, ..., d_K), bare or labelled.
        new: The later one. It starts at the same time, may be longer, and lacks no value of `old`.
        model: A `StateSpace`.
        target: The cell: its time and then its row in each mode, by label or place. The time may
            lie after the data. A negative place counts from the end of `new`, and a period such as
            "2024-Q4" stands for its last time.

    Returns:
        A `News`, which prints as tables.

    Example:
        >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
        >>> old, new[-1, 0, 4] = new[:-1], torch.nan
        >>> story = tfm.news(old, new, tfm.state_space(old, 1), (-1, 0, 4))
        >>> round(story.before + story.revision + float(story.impacts.sum()) - story.after, 9) == 0
        True
    """
    model = check_state_space(model)
    old, new = as_tensor(old, "old").detach(), as_tensor(new, "new").detach()
    with working(new, "news", False):
        check_series(old, model, "old")
        check_series(new, model, "new")
        cell = _check_target(target, new)
        _check_vintages(old.to(new), new, model)
        return _decomposed(old.to(new), new, model, cell)


def _decomposed(old: Tensor, new: Tensor, model: StateSpace, cell: tuple[int, ...]) -> News:
    """It smooths the old vintage, the new values in the old one's cells, and the new vintage."""
    earlier, later = (_extended(widened(one), max(len(new), cell[0] + 1)) for one in (old, new))
    revised = (~earlier.isnan() & (later != earlier)).nonzero(as_tuple=True)
    released = (earlier.isnan() & ~later.isnan()).nonzero(as_tuple=True)

    found, changes = Smoothed.quietly(earlier, model), later[revised] - earlier[revised]
    before = float(found.means()[cell])
    if len(changes):
        found = Smoothed.quietly(earlier.index_put_(revised, later[revised]), model)
    revision = float(found.means()[cell]) - before
    revisions = changes * _weights(found, cell, revised, changes, revision)

    actual, expected = later[released], found.expected()[released]
    found = Smoothed.quietly(later, model)
    found.warn_of_wild(len(new))
    after = float(found.means()[cell])
    weights = _weights(found, cell, released, actual - expected, after - revision - before)
    impacts = weights * (actual - expected)

    def like_new(cells: tuple[Tensor, ...], values: Tensor) -> Tensor:
        return later.new_zeros(new.shape).index_put_(cells, values).to(new)

    return News(
        target=cell,
        before=before,
        revision=revision,
        after=after,
        deviation=float(found.deviations()[cell]),
        impacts=like_new(released, impacts),
        revisions=like_new(revised, revisions),
        _cells=torch.stack(released, 1).to(new.device),
        _releases=torch.stack([actual, expected, weights, impacts], 1).to(new),
        _shape=tuple(new.shape),
    )


def _weights(
    found: Smoothed, cell: tuple[int, ...], cells: tuple[Tensor, ...], changes: Tensor, move: float
) -> Tensor:
    """By how much a unit of the change in each of the cells moves the target.

    These are the smoother's own weights on the values, which spares the covariance matrix of the
    releases. Where the changes make a time wild or calm, the weights of other values shift too,
    and the changes share that part of the move by their squares.
    """
    if not len(changes):
        return changes
    if not found.x[cell].isnan():
        is_target = [places == place for places, place in zip(cells, cell, strict=True)]
        return torch.stack(is_target).all(0).to(changes)
    model, posterior, series = found.model, found.posterior, cells[1:]
    scale = torch.ones_like(model.mean) if model.scale is None else model.scale
    per_unit = (1 / scale[series]).where(posterior.data.is_seen.view_as(found.x)[cells], 0)
    own = posterior.observation_weights(cell[0], int(np.ravel_multi_index(cell[1:], model.dims)))
    weights = own.view_as(found.x)[cells] * per_unit * scale[cell[1:]]
    shares = changes * (per_unit / model.noise_scale[series]).square()
    return weights + (shares / (shares @ changes)).nan_to_num(0, 0, 0) * (move - weights @ changes)


def _extended(x: Tensor, length: int) -> Tensor:
    return torch.cat([x, x.new_full((length - len(x), *x.shape[1:]), torch.nan)])


def _check_target(target: object, new: Tensor) -> tuple[int, ...]:
    if not isinstance(target, tuple | list) or len(target) != new.ndim:
        raise ValueError(
            f"target must be a cell: a time and a row of each of the {new.ndim - 1} modes, as in "
            f"{(-1, *[0] * (new.ndim - 1))}, but is {target!r}"
        )
    time = check_int(target[0], "the time of target", -len(new))
    if time >= len(new):
        check_horizon(time + 1 - len(new), new[0].numel())
    return time + len(new) * (time < 0), *check_index(target[1:], "target", new.shape[1:])


def _check_vintages(old: Tensor, new: Tensor, model: StateSpace) -> None:
    cure = "old must be the earlier vintage, and both must start at the same time"
    if len(old) > len(new):
        raise ValueError(f"old has {len(old)} times, but new only {len(new)}; {cure}")
    changes, has_value = new[: len(old)] - old, ~old.isnan()
    if (is_lost := has_value & changes.isnan()).any():
        time, *index = first_position(is_lost)
        raise ValueError(
            f"new lacks {int(is_lost.sum())} values that old has, first at {time_name((time,))} in "
            f"series {series_name(tuple(index))}; {cure}"
        )
    noise = model.noise_scale * (1 if model.scale is None else model.scale.abs())
    if 2 * (changes.abs() > _LARGE_REVISION * noise.to(changes)).sum() > has_value.sum():
        warn(
            DataWarning,
            f"most values of old are far from those of new, yet count as revised; {cure}",
        )
