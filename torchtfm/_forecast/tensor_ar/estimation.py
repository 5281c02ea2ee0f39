"""With the other modes fixed, one mode's matrices for all lags are one least-squares problem."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._estimation.iteration import Step, settle
from torchtfm._estimation.momentum import Momentum
from torchtfm._estimation.problem import Estimate, Stopping
from torchtfm._forecast import tuning
from torchtfm._forecast.tensor_ar.recursion import Coefficients
from torchtfm._linalg.eigen import peak_signs, roots_and_inverses
from torchtfm._linalg.modes import multiply_mode
from torchtfm._series.block import Block
from torchtfm._series.series import Series

_LEAST_VARIANCE = 1e-6  # Relative to the mean: a direction with no noise must not take over.


class State(NamedTuple):
    matrices: list[Tensor]  # For each mode (batch, lags, d_k, d_k).
    whiteners: dict[int, Tensor]  # For the likelihood: each mode's (batch, d_k, d_k).
    change: Tensor  # (batch,): of the fitted values in this sweep, relative to the data.
    loss: Tensor  # (batch,): the share of the squares that is left.


def by_lag(matrices: Sequence[Tensor]) -> list[tuple[Tensor, ...]]:
    """From each mode's (batch, lags, d_k, d_k) to each lag's (batch, d_k, d_k) for each mode."""
    return list(zip(*(matrix.unbind(1) for matrix in matrices), strict=True))


def by_mode(coefficients: Coefficients) -> list[Tensor]:
    """From a model's coefficients to each mode's (1, lags, d_k, d_k)."""
    return [torch.stack(matrices)[None] for matrices in zip(*coefficients, strict=True)]


def estimate(series: Series, lags: int, by_likelihood: bool, stopping: Stopping) -> Estimate:
    """Its `loadings` are each mode's (1, lags, d_k, d_k)."""
    steps = (
        Step(Estimate(state.matrices, ()), series.decide(state.change[:, None]))
        for state in sweeps(series, best_start(series, lags), by_likelihood)
    )
    return settle(series, steps, stopping)


def best_start(series: Series, lags: int) -> list[Tensor]:
    """Half the identity can lead to a local optimum, so random matrices get a short trial too."""
    starts = [[np.tile(np.eye(size) / 2, (1, lags, 1, 1)) for size in series.dims]]
    if sum(size > 1 for size in series.dims) < 2:  # One regression is the whole answer.
        return list(map(series.tensor, starts[0]))
    random = np.random.default_rng(0)  # The same data get the same fit.
    for _ in range(tuning.RANDOM_STARTS):
        starts.append([random.standard_normal((1, lags, n, n)) / n for n in series.dims])
    runs = [sweeps(series, list(map(series.tensor, start)), False) for start in starts]
    trials = [next(itertools.islice(run, tuning.TRIAL_SWEEPS - 1, None)) for run in runs]
    best = series.decide(torch.cat([trial.loss for trial in trials]).argmin())
    return trials[int(best)].matrices


def sweeps(series: Series, start: Sequence[Tensor], by_likelihood: bool) -> Iterator[State]:
    """For the likelihood, the other modes are whitened by their latest noise covariances."""
    whiteners: dict[int, Tensor] = {}
    momentum = Momentum()
    while True:
        matrices, changes = list(start), []
        for mode, size in enumerate(series.dims):
            gram, cross, squares = _products(series, matrices, whiteners, mode)
            slopes = solve(gram, cross)
            move = slopes - matrices[mode].mT.flatten(1, 2)
            changes.append((move * (gram @ move)).sum((1, 2)) / _trace(squares))
            matrices[mode] = slopes.reshape(len(slopes), -1, size, size).mT
            left = squares - cross.mT @ slopes
            if by_likelihood:
                whiteners[mode] = _whitener(left, squares)
        matrices = _normalized(matrices)
        change = torch.stack(changes).amax(0).clamp_min(0).sqrt().nan_to_num(0)
        yield State(matrices, dict(whiteners), change, _trace(left) / _trace(squares))
        start = momentum.next_start(start, matrices)


def _products(
    series: Series, matrices: Sequence[Tensor], whiteners: dict[int, Tensor], mode: int
) -> list[Tensor]:
    """Z'Z, Z'Y and Y'Y, for the mode's fibres Y and their regressors Z."""
    members, lags, size = matrices[mode].shape[:3]
    others = [k for k in series.modes if k != mode]
    on_targets = {k: whiteners[k][:, None] for k in others if k in whiteners}
    on_lags = {k: on_targets[k] @ matrices[k] if k in whiteners else matrices[k] for k in others}

    def fibres(values: Tensor, maps: dict[int, Tensor]) -> Tensor:
        shape, values = values.shape, values.flatten(0, 1)
        for other, matrix in maps.items():
            values = multiply_mode(values, matrix.flatten(0, 1).mT, other)
        values = values.reshape(shape).movedim(mode + 3, -1).movedim(1, -2)
        return values.reshape(members, -1, shape[1] * size)

    def terms(block: Block) -> list[Tensor]:
        present, *past = block.at_lags(block.centred(), lags)
        targets, design = (
            fibres(present[:, None], on_targets),
            fibres(torch.stack(past, 1), on_lags),
        )
        return [design.mT @ design, design.mT @ targets, targets.mT @ targets]

    return series.total(terms, lags, series.slab_length(lags))


def solve(gram: Tensor, cross: Tensor) -> Tensor:
    """A slight ridge serves series that are constant, or that repeat others.

    A second step takes out its bias, which shows where rows move closely together.
    """
    limits = torch.finfo(gram.dtype)
    ridge = gram.diagonal(0, 1, 2) * limits.eps**0.8 + limits.tiny**0.5
    factors, pivots, _ = torch.linalg.lu_factor_ex(gram + ridge.diag_embed())
    slopes: Tensor = torch.linalg.lu_solve(factors, pivots, cross)
    return slopes.add_(torch.linalg.lu_solve(factors, pivots, ridge[..., None] * slopes))


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, 1, 2).sum(1)


def _whitener(covariance: Tensor, squares: Tensor) -> Tensor:
    """The floor is set in each row's own units, since those may differ vastly."""
    own = squares.diagonal(0, 1, 2)[:, None]
    sizes = own.where(own > 0, 1).sqrt()
    relative = covariance / sizes / sizes.mT
    level = (_trace(relative) / own.shape[2]).clamp_min(torch.finfo(sizes.dtype).eps)
    whitener = roots_and_inverses(relative / level[:, None, None], _LEAST_VARIANCE)[1] / sizes
    return whitener * sizes.amin(2, True)


def _normalized(matrices: Sequence[Tensor]) -> list[Tensor]:
    *first, last = matrices
    for mode, matrix in enumerate(first):
        entries = matrix.flatten(2)[..., None]
        sizes = torch.linalg.vector_norm(entries, dim=2, keepdim=True) * peak_signs(entries)
        first[mode], last = matrix / sizes.where(sizes != 0, 1), last * sizes
    return [*first, last]
