"""The factor model as a Gaussian, fitted to the cells seen. Its conditional mean fills the gaps.

Least squares would explain a few noisy cells with huge factors. Knowing how large the factors and
each series' noise are, the conditional mean falls back on the mean where the cells say little.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor import tuning
from torchtfm._linalg.eigen import pseudo_inverse
from torchtfm._linalg.least_squares import posterior
from torchtfm._linalg.modes import Loadings, common_component, multiply_modes, select_members
from torchtfm._linalg.subspaces import departure, largest_change, nearest_rotation
from torchtfm._series.block import Block
from torchtfm._series.series import Series
from torchtfm.ops._reference import eigenpairs


class GapModel(NamedTuple):
    loadings: Loadings  # Orthonormal, and rotated so that the factors are nearly uncorrelated.
    variances: Tensor  # Of the factors: (batch, r_1, ..., r_K).
    noise: Tensor  # Each series' own variance: (batch, d_1, ..., d_K).
    shift: Tensor  # Each series' true mean, less the one by which it was centred.

    def common(self, centred: Tensor) -> Tensor:
        """The conditional mean of the common component, at every cell."""
        return common_component(self.posterior(centred)[0], self.loadings)

    def posterior(self, centred: Tensor) -> tuple[Tensor, Tensor]:
        observed = ~centred.isnan()
        values = (centred - self.shift[:, None]).where(observed, 0)
        return posterior(values, observed / self.noise[:, None], self.loadings, self.variances)

    def spanning(self, loadings: Loadings) -> GapModel:
        """The nearest model whose loadings span what these do."""
        pairs = zip(loadings, self.loadings, strict=True)
        return self._replace(loadings=[new @ nearest_rotation(new.mT @ old) for new, old in pairs])

    def differs_from(self, loadings: Loadings) -> Tensor:
        """For each member: would these loadings change some row's fill, next to its noise?

        Directions that hold no factor wander for ever, and need not be waited for.
        """
        felt = []
        for mode, (own, other) in enumerate(zip(self.loadings, loadings, strict=True)):
            sizes, noise = (_rows(v[..., None], mode).sum(2) for v in (self.variances, self.noise))
            felt.append(departure(other, own).square() @ sizes / noise)
        is_felt = torch.cat(felt, 1).amax((1, 2)) > tuning.FELT_CHANGE
        return is_felt & (largest_change(self.loadings, loadings) >= tuning.EM_TOLERANCE)

    def where(self, members: Tensor, other: GapModel) -> GapModel:
        mask = members.view(-1, *[1] * len(self.loadings))
        rest = (mine.where(mask, its) for mine, its in zip(self[1:], other[1:], strict=True))
        return GapModel(select_members(members, self.loadings, other.loadings), *rest)


def weigh(series: Series, loadings: Loadings) -> GapModel:
    """The variances that go with given loadings and means."""
    with torch.no_grad():
        model = _vague(series, loadings)
        for _ in range(tuning.VARIANCE_SWEEPS):
            model = sweep(series, model)
    # As rotations of the given loadings, so that gradients still reach those.
    pairs = zip(loadings, model.loadings, strict=True)
    return model._replace(loadings=[a @ (pseudo_inverse(a.detach()) @ new) for a, new in pairs])


def settle(series: Series, start: Loadings, center: bool) -> GapModel:
    """Fits the loadings too, and with `center` the means.

    Each row is regressed on the factors where it was seen. Filling and refitting would reach the
    same place, but very slowly where a series starts late.
    """
    model = _vague(series, start)
    moving = torch.ones_like(model.noise.flatten(1)[:, 0], dtype=torch.bool)
    for _ in range(tuning.MOST_EM_SWEEPS):
        new = sweep(series, model, regress=True, center=center)
        drift = ((new.shift - model.shift).square() / new.noise).flatten(1).amax(1)
        has_moved = new.differs_from(model.loadings) | (drift > 10 * tuning.FELT_CHANGE)
        model, moving = new.where(moving, model), moving & has_moved
        if not series.decide(moving.any()):
            break
    return model


def sweep(
    series: Series, model: GapModel, *, regress: bool = False, center: bool = False
) -> GapModel:
    """One round of variational EM, in one pass."""
    order, n_times = len(series.dims), series.n_times
    terms = functools.partial(_sums, model=model, regress=regress)
    counts, values, squares, freedom, power, mean, *by_mode = series.total(
        terms, longest=series.slab_length()
    )
    scatters, regressions = by_mode[:order], by_mode[order:]
    # One time point's worth of the average steadies what few time points have measured.
    variances = (power + _average(power) / n_times) / (n_times + 1)
    least = torch.finfo(power.dtype).eps ** 0.6 * _total(variances) / series.cells
    noise = (squares + _total(squares) / _total(freedom).clamp_min(1)) / (freedom + 1) + least

    loadings, shift = list(model.loadings), model.shift
    if regress:
        is_observed, counts = counts > 0, counts.clamp_min(1)
        for mode in series.modes:
            gram, target, sums = regressions[mode::order]
            if center:
                weighted = sums / _rows((counts * model.noise)[..., None], mode)
                gram = gram - weighted.mT @ sums
                target = target - weighted.mT @ _rows(values[..., None], mode)
            loadings[mode] = _ridge(gram, target, series.dims[mode])
        if center:
            # Each series' level is its mean where seen, less what the factors add to it there.
            sums = regressions[2 * order].reshape(*counts.shape, -1)
            first = model.loadings[0] if order > 1 else loadings[0]
            overall = common_component(mean[:, None] / n_times, [first, *model.loadings[1:]])[:, 0]
            observed = (sums * first.view(*first.shape[:2], *[1] * (order - 1), -1)).sum(-1)
            shift = shift + ((values - observed) / counts + overall).where(is_observed, 0)
    return GapModel(*_decorrelated(loadings, scatters, variances), noise, shift)


def _sums(block: Block, model: GapModel, regress: bool) -> list[Tensor]:
    centred, loadings = block.centred(), model.loadings
    means, spreads = model.posterior(centred)
    observed = (~centred.isnan()).to(centred.dtype)
    values = (centred - model.shift[:, None]).nan_to_num_(0)
    residuals = common_component(means, loadings).mul_(observed).sub_(values)
    leverage = common_component(spreads, [a.square() for a in loadings]) / model.noise[:, None]
    freedom = leverage.clamp_max_(1).neg_().add_(1).mul_(observed)
    sums = [part.sum(1) for part in (observed, values, residuals.square_(), freedom)]
    sums += [(means.square() + spreads).sum(1), means.sum(1)]
    for mode in range(len(loadings)):
        fibres, spread = (part.movedim(mode + 2, 1).flatten(2) for part in (means, spreads))
        sums.append(fibres @ fibres.mT + spread.sum(2).diag_embed())
    if regress:
        modes = range(len(loadings))
        parts = [_regression(observed, values, means, spreads, model, mode) for mode in modes]
        sums += [part for kind in zip(*parts, strict=True) for part in kind]
    return sums


def _regression(
    observed: Tensor, values: Tensor, means: Tensor, spreads: Tensor, model: GapModel, mode: int
) -> tuple[Tensor, Tensor, Tensor]:
    """For each row of a mode: its normal equations, and the regressors' sums where it is seen."""
    rank = means.shape[mode + 2]
    others = list(model.loadings)
    others[mode] = torch.eye(rank, dtype=means.dtype, device=means.device).expand(
        len(means), -1, -1
    )

    def fibres(cells: Tensor) -> Tensor:
        return cells.movedim(mode + 2, -1).reshape(*cells.shape[:2], -1, cells.shape[mode + 2])

    regressors = fibres(common_component(means, others))
    variances = fibres(common_component(spreads, [a.square() for a in others])).flatten(1, 2)
    observed = fibres(observed)
    precision = 1 / fibres(model.noise[:, None])
    weights, flat = (observed * precision).flatten(1, 2).mT, regressors.flatten(1, 2)
    gram = (weights @ (flat[..., None] * flat[..., None, :]).flatten(2)).unflatten(2, (rank, rank))
    target = (fibres(values) * precision).flatten(1, 2).mT @ flat
    sums = observed.permute(0, 2, 3, 1) @ regressors.transpose(1, 2)
    return gram + (weights @ variances).diag_embed(), target[..., None], sums.transpose(1, 2)


def _ridge(gram: Tensor, target: Tensor, size: int) -> Tensor:
    """The entries of an orthonormal loading have variance 1 / size."""
    diagonal = gram.diagonal(dim1=-2, dim2=-1)
    ridge = size + torch.finfo(gram.dtype).eps ** 0.75 * diagonal.abs()
    solution: Tensor = torch.linalg.solve_ex(gram + ridge.diag_embed(), target)[0]
    return solution[..., 0]


def _decorrelated(
    loadings: Loadings, scatters: list[Tensor], variances: Tensor
) -> tuple[Loadings, Tensor]:
    """Orthonormal loadings along the factors' principal axes, and the variances along those."""
    rotated, transfers = [], []
    for loading, scatter in zip(loadings, scatters, strict=True):
        basis, triangle = torch.linalg.qr(loading)
        axes = eigenpairs(triangle @ scatter @ triangle.mT)[1]
        rotated.append(basis @ axes)
        transfers.append((triangle.mT @ axes).square())
    moved = multiply_modes(variances[:, None], transfers)[:, 0]
    return rotated, moved + torch.finfo(moved.dtype).eps * _total(variances)


def _vague(series: Series, loadings: Loadings) -> GapModel:
    """A start at which any one factor might explain everything, and the noise a tenth of it."""

    def terms(block: Block) -> list[Tensor]:
        centred = block.centred()
        return [centred.square().nansum(1), (~centred.isnan()).sum(1, dtype=centred.dtype)]

    squares, counts = series.total(terms, longest=series.slab_length())
    typical = _total(squares) / _total(counts).clamp_min(1)
    typical = typical.where(typical > 0, 1)
    rank = [loading.shape[-1] for loading in loadings]
    variances = (typical * series.cells).expand(-1, *rank)
    noise = 0.1 * (squares + typical) / (counts + 1)
    return GapModel(loadings, variances, noise, torch.zeros_like(noise))


def _total(cells: Tensor) -> Tensor:
    return cells.sum(tuple(range(1, cells.ndim)), keepdim=True)


def _average(cells: Tensor) -> Tensor:
    return _total(cells) / math.prod(cells.shape[1:])


def _rows(cells: Tensor, mode: int) -> Tensor:
    """From (batch, d_1, ..., d_K, n) to (batch, d_k, d / d_k, n)."""
    moved = cells.movedim(mode + 1, 1)
    return moved.reshape(*moved.shape[:2], -1, moved.shape[-1])
