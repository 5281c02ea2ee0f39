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
from torchtfm._forecast.tensor_ar.recursion import Coefficients, next_value
from torchtfm._linalg.eigen import peak_signs, roots_and_inverses
from torchtfm._linalg.modes import multiply_mode
from torchtfm._series.block import Block
from torchtfm._series.series import Series

_LEAST_VARIANCE = 1e-6  # Relative to the mean: a direction with no noise must not take over.


class _State(NamedTuple):
    matrices: list[Tensor]  # For each mode (lags, d_k, d_k).
    change: Tensor  # Of the fitted values in this sweep, relative to the data.
    loss: Tensor  # The share of the squares that is left.


def estimate(series: Series, lags: int, by_likelihood: bool, stopping: Stopping) -> Estimate:
    """Its `loadings` are each mode's (lags, d_k, d_k)."""
    steps = (
        Step(Estimate(state.matrices, ()), series.decide(state.change.view(1, 1)))
        for state in sweeps(series, best_start(series, lags), by_likelihood)
    )
    return settle(series, steps, stopping)


def best_start(series: Series, lags: int) -> list[Tensor]:
    """Half the identity can lead to a local optimum, so random matrices get a short trial too."""
    starts = [[np.tile(np.eye(size) / 2, (lags, 1, 1)) for size in series.dims]]
    if sum(size > 1 for size in series.dims) < 2:  # One regression is the whole answer.
        return list(map(series.tensor, starts[0]))
    random = np.random.default_rng(0)  # The same data get the same fit.
    for _ in range(tuning.RANDOM_STARTS):
        starts.append([random.standard_normal((lags, n, n)) / n for n in series.dims])
    runs = [sweeps(series, list(map(series.tensor, start)), False) for start in starts]
    trials = [next(itertools.islice(run, tuning.TRIAL_SWEEPS - 1, None)) for run in runs]
    best = series.decide(torch.stack([trial.loss for trial in trials]).argmin())
    return trials[int(best)].matrices


def sweeps(series: Series, start: Sequence[Tensor], by_likelihood: bool) -> Iterator[_State]:
    """For the likelihood, the other modes are whitened by their latest noise covariances."""
    whiteners: dict[int, Tensor] = {}
    momentum = Momentum()
    while True:
        matrices, changes = list(start), []
        for mode, size in enumerate(series.dims):
            gram, cross, squares = _products(series, matrices, whiteners, mode)
            slopes = _solve(gram, cross)
            move = slopes - matrices[mode].mT.reshape(-1, size)
            changes.append((move * (gram @ move)).sum() / squares.trace())
            matrices[mode] = slopes.reshape(-1, size, size).mT
            left = squares - cross.T @ slopes
            if by_likelihood:
                whiteners[mode] = _whitener(left, squares)
        matrices = _normalized(matrices)
        change = torch.stack(changes).amax().clamp_min(0).sqrt().nan_to_num(0)
        yield _State(matrices, change, left.trace() / squares.trace())
        start = momentum.next_start(start, matrices)


def _products(
    series: Series, matrices: Sequence[Tensor], whiteners: dict[int, Tensor], mode: int
) -> list[Tensor]:
    """Z'Z, Z'Y and Y'Y, for the mode's fibres Y and their regressors Z."""
    lags, size = matrices[mode].shape[:2]
    others = [k for k in series.modes if k != mode]
    on_targets = {k: whiteners[k] for k in others if k in whiteners}
    on_lags = {k: whiteners[k] @ matrices[k] if k in whiteners else matrices[k] for k in others}

    def fibres(values: Tensor, maps: dict[int, Tensor]) -> Tensor:
        for other, matrix in maps.items():
            values = multiply_mode(values, matrix.mT, other)
        return values.movedim(mode + 2, -1).movedim(0, -2).reshape(-1, len(values) * size)

    def terms(block: Block) -> list[Tensor]:
        present, *past = block.at_lags(block.centred(), lags)
        targets, design = fibres(present, on_targets), fibres(torch.cat(past), on_lags)
        return [design.T @ design, design.T @ targets, targets.T @ targets]

    return series.total(terms, lags, series.slab_length(lags))


def _solve(gram: Tensor, cross: Tensor) -> Tensor:
    """A slight ridge serves series that are constant, or that repeat others."""
    limits = torch.finfo(gram.dtype)
    ridge = gram.diagonal() * limits.eps**0.8 + limits.tiny**0.5
    slopes: Tensor = torch.linalg.solve_ex(gram + ridge.diag(), cross)[0]
    return slopes


def _whitener(covariance: Tensor, squares: Tensor) -> Tensor:
    """The floor is set in each row's own units, since those may differ vastly."""
    sizes = squares.diagonal().where(squares.diagonal() > 0, 1).sqrt()
    relative = covariance / sizes / sizes[:, None]
    level = relative.diagonal().mean().clamp_min(torch.finfo(sizes.dtype).eps)
    whitener = roots_and_inverses(relative[None] / level, _LEAST_VARIANCE)[1] / sizes
    return whitener * sizes.amin()


def _normalized(matrices: Sequence[Tensor]) -> list[Tensor]:
    *first, last = matrices
    for mode, matrix in enumerate(first):
        entries = matrix.reshape(len(matrix), -1, 1)
        sizes = torch.linalg.vector_norm(entries, dim=1, keepdim=True) * peak_signs(entries)
        first[mode], last = matrix / sizes.where(sizes != 0, 1), last * sizes
    return [*first, last]


def noise_of(
    series: Series, coefficients: Coefficients, out_of_sample: bool = True
) -> tuple[Tensor, list[Tensor]]:
    """Each series' standard deviation of error, and each mode's correlations."""
    lags = len(coefficients)

    def errors(block: Block) -> Tensor:
        present, *past = block.at_lags(block.centred(), lags)
        return present - next_value(coefficients, [rows[0] for rows in past])

    def scatters(block: Block) -> list[Tensor]:
        standard = errors(block) / units
        by_mode = (standard.movedim(k + 2, -1).flatten(0, -2) for k in series.modes)
        return [fibres.T @ fibres for fibres in by_mode]

    longest = series.slab_length(lags)
    (squares,) = series.total(lambda block: [errors(block).square().sum(1)], lags, longest)
    units = squares.where(squares > 0, 1).sqrt()
    count = series.n_times - lags
    spent = min(lags * sum(size**2 for size in series.dims) / series.cells / count, 0.9)
    deviations = (squares / count * (1 + spent * out_of_sample) / (1 - spent)).sqrt()
    return deviations, list(map(_correlations, series.total(scatters, lags, longest)))


def _correlations(scatter: Tensor) -> Tensor:
    sizes = scatter.diagonal().where(scatter.diagonal() > 0, 1).sqrt()
    return (scatter / sizes / sizes[:, None]).fill_diagonal_(1)
