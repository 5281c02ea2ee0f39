"""Calls to the state-space kernels, which only the CPU library has. Their twins are `@fused`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtfm.ops._arrays import OutOfReach, dense
from torchtfm.ops._teams import Launch

_MOST_SWEPT_PRODUCTS = 1 << 23  # Beyond this, BLAS reads the data faster than the kernel.


def _solve_banded(launch: Launch, band: Tensor, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if band.dtype != torch.float64 or not targets.numel():
        raise OutOfReach
    (length, width, size), count = band.shape[:3], targets.shape[-1]
    rows = band.new_empty(length, size, width, size).copy_(band.transpose(1, 2))
    out, log_det = (
        dense(targets, "targets", band, (length, size, count)).clone(),
        band.new_empty(()),
    )
    launch(rows, out, log_det, length, size, width, count)
    return out, rows.transpose(1, 2), log_det


def _smooth_path(
    launch: Launch, matrices: Tensor, vectors: Tensor, volatility: Tensor, system: Any, sums: Any
) -> tuple[Tensor, ...]:
    arguments, path = _smoother(volatility, system, sums.weights)
    shape = volatility.shape[0], sums.weights.shape[0], system.size
    launch(*_arrays(volatility, (matrices, (*shape, system.size)), (vectors, shape)), *arguments)
    return path


def _em_sweep(launch: Launch, initial: Tensor, iterate: Any) -> Any:
    structure, least_noise, last = iterate
    data, size, aggregation = last.data, last.system.size, last.data.aggregation
    (times, series), (groups, width) = data.values.shape, aggregation.weights.shape
    if len(structure.modes) > 1 or times * series * groups * size**2 > _MOST_SWEPT_PRODUCTS:
        raise OutOfReach
    shapes = {
        "loadings": (series, size),
        "intercepts": (series,),
        "noise": (series,),
        "transition": (size, last.system.lags * size),
        "shocks": (size, size),
    }
    out = {name: initial.new_empty(shape) for name, shape in shapes.items()}
    system = last.system._replace(**out, initial_covariance=initial)
    log_likelihood = initial.new_empty(())
    smoother, path = _smoother(data.volatility.shocks, system, aggregation.weights)
    launch(
        *_arrays(initial, *((one, (times, series)) for one in (data.precision, data.weighted))),
        *_arrays(initial, *((one, (series,)) for one in (*data.sums, data.counts, least_noise))),
        *_arrays(initial, (data.constant, ())),
        dense(aggregation.group, "group", initial, (series,), torch.int64),
        dense(structure.has_row, "has_row", initial, (series,), torch.bool),
        *_arrays(
            initial,
            (structure.modes[0], (series, size)),
            (last.path.aggregate_moments, (times, groups, size + 1, size + 1)),
            (last.path.window_moments, (width * size,) * 2),
        ),
        *(*out.values(), log_likelihood, series, None, None, *smoother),
    )
    posterior = last._make([system, data, last.path._make(path), log_likelihood])
    return iterate._make([structure._replace(modes=(system.loadings,)), least_noise, posterior])


def _smoother(
    volatility: Tensor, system: Any, weights: Tensor
) -> tuple[list[Any], tuple[Tensor, ...]]:
    """The struct `SmoothPath` after its evidence, and the results that it will fill."""
    (times,), (groups, width) = volatility.shape, weights.shape
    size, lags = system.size, system.lags
    if volatility.dtype != torch.float64 or not 0 < lags < width:
        raise OutOfReach
    given = _arrays(
        volatility,
        (volatility, (times,)),
        (weights, (groups, width)),
        (system.transition, (size, lags * size)),
        (system.shocks, (size, size)),
        (system.initial_mean, (width - 1, size)),
        (system.initial_covariance, ((width - 1) * size,) * 2),
    )
    band, moments = (times + width - 1, size, width, size), (times, groups, size + 1, size + 1)
    out = [*map(volatility.new_empty, [band, band[:2], band, (), moments, (width * size,) * 2])]
    path = out[0].transpose(1, 2), out[1], out[2].transpose(1, 2), *out[3:]
    return [*given, *out, times, groups, width, size, lags], path


def _arrays(like: Tensor, *pairs: tuple[Tensor, tuple[int, ...]]) -> list[Tensor]:
    return [dense(array, "an array of the smoother", like, shape) for array, shape in pairs]


CALLS: dict[str, Callable[..., Any]] = {
    call.__name__.lstrip("_"): call for call in (_solve_banded, _smooth_path, _em_sweep)
}
