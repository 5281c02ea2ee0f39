"""The variance of each coefficient, by the sandwich of Chen, Xiao and Yang (2021).

With W_t the Jacobian of the fitted value and P the precision that weighs the errors, it is
`H^-1 (sum_t W_t' P Sigma P W_t) H^-1`, for `H = sum_t W_t' P W_t + sum gamma gamma'`. Each gamma
holds one matrix whose norm is fixed.
"""

import itertools
from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._forecast import tuning
from torchtfm._forecast.tensor_ar.estimation import by_mode, solve, sweeps
from torchtfm._forecast.tensor_ar.noise import errors_in, noise_of
from torchtfm._forecast.tensor_ar.recursion import Coefficients, spent_share
from torchtfm._linalg.eigen import square_root
from torchtfm._linalg.modes import multiply_mode
from torchtfm._series.block import Block
from torchtfm._series.series import Series

Maps: TypeAlias = dict[int, Tensor]  # A (1 or lags, d_k, d_k) matrix for some of the modes.


def variances(series: Series, coefficients: Coefficients, by_likelihood: bool) -> list[Tensor]:
    """For each mode (lags, d_k, d_k). It is infinite where the driving row never moves."""
    if len(series.dims) == 1:
        return [_of_plain_panel(series, coefficients)]
    lags, matrices = len(coefficients), dict(enumerate(a[0] for a in by_mode(coefficients)))
    precisions = _precisions(series, coefficients) if by_likelihood else {}
    hessian = widened(_hessian(series, matrices, precisions))
    is_idle = hessian.diagonal() == 0
    sizes = hessian.diagonal().where(~is_idle, 1).sqrt()
    hessian.div_(sizes).div_(sizes[:, None]).diagonal().fill_(
        1 + torch.finfo(sizes.dtype).eps ** 0.9
    )
    fixed = widened(_normalizations(matrices)) / sizes
    fixed = fixed / fixed.norm(dim=1, keepdim=True).clamp_min(torch.finfo(fixed.dtype).tiny)
    factors, pivots, _ = torch.linalg.lu_factor_ex(hessian.addmm_(fixed.T, fixed))

    def squared_influences(past: Tensor, errors: Tensor) -> list[Tensor]:
        scores = widened(_scores(past, _mapped(errors, precisions), matrices)) / sizes
        influences = torch.linalg.lu_solve(factors, pivots, scores.T)
        return [(influences.square().sum(1) / sizes.square()).to(past)]

    def with_each_shock(block: Block) -> list[Tensor]:
        return squared_influences(_regressors(block, lags), shocks)

    def with_own_error(block: Block) -> list[Tensor]:
        own = errors_in(block, coefficients)
        return squared_influences(_regressors(block, lags)[:, : own.shape[1]], own)

    kept = 1 - spent_share(lags, series.dims, series.n_times - lags)
    if series.cells <= tuning.MOST_POOLED_SERIES:
        shocks = _shocks(series, coefficients) * kept**0.5
        (total,) = series.total(with_each_shock, lags - 1, series.slab_length(lags * series.cells))
    else:  # White's (1980) form, in which each time's own error stands for the d x d Sigma.
        total = series.total(with_own_error, lags, series.slab_length(lags))[0] / kept
    total = total.masked_fill(is_idle.to(total.device), torch.inf)
    parts = total.split([a.numel() for a in matrices.values()])
    return [part.view_as(a) for part, a in zip(parts, matrices.values(), strict=True)]


def _of_plain_panel(series: Series, coefficients: Coefficients) -> Tensor:
    """Each row is an ordinary regression, with the variances `sigma_i^2 (Z'Z)^-1`."""
    lags = len(coefficients)

    def terms(block: Block) -> list[Tensor]:
        design = torch.cat(block.at_lags(block.centred(), lags)[1:], 2)
        return [design.mT @ design]

    (gram,) = series.total(terms, lags, series.slab_length(lags))
    inverse = solve(gram, torch.ones_like(gram[:, 0]).diag_embed()).diagonal(0, 1, 2)
    inverse = inverse.where(gram.diagonal(0, 1, 2) > 0, torch.inf).view(lags, 1, -1)
    products = noise_of(series, coefficients).deviations.square().view(1, -1, 1) * inverse
    return products.where(inverse.isfinite(), torch.inf)


def _precisions(series: Series, coefficients: Coefficients) -> Maps:
    """Those of each mode's noise, at which the likelihood's alternation comes to rest."""
    run = sweeps(series, by_mode(coefficients), True)
    state = next(itertools.islice(run, tuning.TRIAL_SWEEPS, None))
    return {mode: whitener.mT @ whitener for mode, whitener in state.whiteners.items()}


def _shocks(series: Series, coefficients: Coefficients) -> Tensor:
    """(d, 1, d_1, ..., d_K): errors whose outer products add up to Sigma."""
    noise = noise_of(series, coefficients, is_full=True)
    return square_root(noise.factors[0]).reshape(-1, 1, *series.dims) * noise.deviations


def _regressors(block: Block, lags: int) -> Tensor:
    """(lags, times, d_1, ..., d_K). As in tensorTS, those of the time after the last count too."""
    return torch.cat(block.at_lags(block.centred(), lags - 1))


def _mapped(values: Tensor, maps: Maps, but: int | None = None) -> Tensor:
    for mode, matrix in maps.items():
        values = values if mode == but else multiply_mode(values, matrix.mT, mode)
    return values


def _unfolded(values: Tensor, *modes: int) -> Tensor:
    """(n, times, the modes named, all others)."""
    moved = values.movedim([mode + 2 for mode in modes], list(range(2, 2 + len(modes))))
    return moved[..., None].flatten(2 + len(modes))


def _scores(past: Tensor, errors: Tensor, matrices: Maps) -> Tensor:
    """Each `W_t' e`, as a row. The errors are (n, times or 1, d_1, ..., d_K)."""
    parts = []
    for mode in matrices:
        design = _unfolded(_mapped(past, matrices, mode), mode)
        own = _unfolded(errors, mode).expand(-1, past.shape[1], -1, -1)
        parts.append(torch.einsum("ntar,ptmr->ntpam", own, design).flatten(2))
    return torch.cat(parts, 2).flatten(0, 1)


def _hessian(series: Series, matrices: Maps, precisions: Maps) -> Tensor:
    lags = len(matrices[0])
    pairs = list(itertools.combinations_with_replacement(series.modes, 2))

    def terms(block: Block) -> list[Tensor]:
        past = _regressors(block, lags)
        designs = [_mapped(past, matrices, mode) for mode in series.modes]
        weighed = [_mapped(design, precisions, mode) for mode, design in enumerate(designs)]
        return [_products(designs[k], weighed[j], precisions, k, j) for k, j in pairs]

    sums = series.total(terms, lags - 1, series.slab_length(lags * len(series.dims)))
    ends = [0, *itertools.accumulate(a.numel() for a in matrices.values())]
    hessian = series.like.new_empty(ends[-1], ends[-1])
    for (k, j), part in zip(pairs, sums, strict=True):
        if k == j:
            weight = precisions.get(k, torch.ones_like(matrices[k][:1, 0]).diag_embed())[0]
            part = torch.einsum("ab,pmqn->pamqbn", weight, part)
        rows, columns = slice(*ends[k : k + 2]), slice(*ends[j : j + 2])
        hessian[rows, columns] = part = part.flatten(3).flatten(0, 2)
        hessian[columns, rows] = part.T
    return hessian


def _products(design: Tensor, weighed: Tensor, precisions: Maps, mode: int, other: int) -> Tensor:
    """Between the derivatives by two modes' matrices. Within a mode, every row has the same."""
    if mode == other:
        return torch.einsum("ptmr,qtnr->pmqn", _unfolded(design, mode), _unfolded(weighed, mode))
    if other in precisions:
        design = _mapped(design, {other: precisions[other]})
    first, second = _unfolded(design, mode, other), _unfolded(weighed, mode, other)
    return torch.einsum("ptmbr,qtanr->pamqbn", first, second)


def _normalizations(matrices: Maps) -> Tensor:
    """Each gamma, as a row: one for each lag of every mode but the last."""
    *first, last = matrices.values()
    rows: Sequence[Tensor] = [matrix.view(1, -1) for lags in first for matrix in lags.contiguous()]
    return torch.constant_pad_nd(torch.block_diag(*rows), (0, last.numel()))
