"""Takes out the noise's correlation between each mode's rows, where the data show one."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.checks import check_choice, listing
from torchtfm._base.naming import mode_name
from torchtfm._base.warning import FitWarning, warn
from torchtfm._estimation.problem import Problem
from torchtfm._factor import tuning
from torchtfm._factor.loadings.alternating import alternate
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._linalg.eigen import orthonormalize, roots_and_inverses
from torchtfm._linalg.modes import Loadings, multiply_mode
from torchtfm._series.block import Block
from torchtfm._series.halves import agreement, half_covariances, partner_modes, shows_correlation
from torchtfm._series.series import Series

_LEAST_VARIANCE = 1e-4  # Relative to the mean: a direction with no noise must not take over.


class Decorrelated(NamedTuple):
    series: Series
    loadings: Loadings  # Of `series`, at the rank that was asked for.
    roots: Mapping[int, Tensor]  # Of the covariances that were taken out, by mode.
    is_changed: Tensor  # (batch,): the other members' roots are the identity.
    error: Tensor  # (batch,): of the worst covariance, as a share of its eigenvalues.

    def restored(self, loadings: Loadings) -> list[Tensor]:
        return _mapped(self.roots, loadings)


class _Noise(NamedTuple):
    root: Tensor
    inverse: Tensor
    error: Tensor


def check_noise(noise: object) -> str:
    return check_choice(noise, "noise", ("auto", "diagonal", "full"))


def decorrelate(problem: Problem, noise: str) -> Decorrelated | None:
    """None if the series is best left as it is. `problem.start` must be given.

    Off another mode's loadings there is no factor, so what is left there shows a mode's noise
    whole. Loadings that were found under that noise are poor, so the two are estimated in turn.
    """
    series, wanted = problem.series, problem.rank
    rank = _at_least(wanted, [min(tuning.GENEROUS_RANK, size - 2) for size in series.dims])
    partners = {} if noise == "diagonal" else partner_modes(series, rank)
    if noise == "full":
        _warn_of_unserved(series, partners)
    if not partners:
        return None
    is_changed = series.like.new_ones(series.batch_size, dtype=torch.bool)
    if noise == "auto":
        is_changed = shows_correlation(series, problem.start or (), partners)
        if not series.decide(is_changed).any():
            return None

    # Factors that the start missed look like correlation, but are gone off a far larger fit.
    rank = _at_least(rank, [min(tuning.LAVISH_RANK, size // 2) for size in series.dims])
    largest = _at_least(rank, roomy_ranks(series, tuning.LAVISH_RANK))
    loadings = _fitted(problem._replace(rank=largest, start=None))
    if noise == "auto" and (witnesses := partner_modes(series, largest)):
        is_changed &= shows_correlation(series, loadings, witnesses)
        if not series.decide(is_changed).any():
            return None

    problem, loadings = problem._replace(rank=rank), _leading(loadings, rank)
    roots: dict[int, Tensor] = {}
    for _ in range(tuning.DECORRELATION_PASSES):
        covariances = half_covariances(problem.series, loadings, partners, tuning.FIBRES_PER_ROW)
        if roots:  # Each pass shrinks anew, in the data's own rows.
            covariances = {k: _turned(halves, roots[k]) for k, halves in covariances.items()}
        found = {k: _noise(pair, is_changed, noise == "auto") for k, pair in covariances.items()}
        inverses = {k: part.inverse for k, part in found.items()}
        start = _mapped(inverses, _mapped(roots, loadings))
        problem = problem._replace(series=_multiplied(series, inverses), start=start)
        roots = {k: part.root for k, part in found.items()}
        loadings = _fitted(problem)
    error = torch.stack([part.error for part in found.values()]).amax(0)
    return Decorrelated(problem.series, _leading(loadings, wanted), roots, is_changed, error)


def _fitted(problem: Problem) -> Loadings:
    return alternate(problem, Covariance(), tuning.DECORRELATION).loadings


def roomy_ranks(series: Series, max_rank: int) -> list[int]:
    """The largest fit that leaves half of the data to stand for the noise."""
    times = series.n_times - 1
    limits = [min(d, max_rank, max(times * series.cells // d // 2, 1)) for d in series.dims]
    while max(limits) > 1 and 2 * math.prod(limits) > series.cells:
        limits[limits.index(max(limits))] -= 1
    return limits


def _noise(halves: Tensor, is_changed: Tensor, shrinks: bool) -> _Noise:
    """Correlations are shrunk to the share of them that recurs in both halves."""
    kept = agreement(halves) if shrinks else halves.new_ones(len(halves))
    identity = torch.eye(halves.shape[-1], dtype=halves.dtype, device=halves.device)
    level = halves.diagonal(0, 2, 3).mean((1, 2), True)
    halves = halves / level.where(level > 0, 1)[..., None]
    covariance = halves.mean(1) * (identity + (1 - identity) * kept[:, None, None])
    covariance = covariance.where(is_changed[:, None, None] & (level > 0), identity)
    root, inverse = roots_and_inverses(covariance, _LEAST_VARIANCE)
    gap = inverse @ (halves[:, 0] - halves[:, 1]) @ inverse / 2
    return _Noise(root, inverse, gap.square().sum(2).mean(1).sqrt() * (kept > 0))


def _turned(halves: Tensor, root: Tensor) -> Tensor:
    return root[:, None] @ halves @ root[:, None]


def _at_least(rank: tuple[int, ...], floors: list[int]) -> tuple[int, ...]:
    return tuple(map(max, rank, floors))


def _leading(loadings: Loadings, rank: tuple[int, ...]) -> list[Tensor]:
    return [a[..., :r] for a, r in zip(loadings, rank, strict=True)]


def _multiplied(series: Series, matrices: Mapping[int, Tensor]) -> Series:
    def rows(block: Block) -> Tensor:
        values = block.centred()
        for mode, matrix in matrices.items():
            values = multiply_mode(values, matrix, mode)
        return values

    return series.map(rows)


def _mapped(matrices: Mapping[int, Tensor], loadings: Loadings) -> list[Tensor]:
    return [orthonormalize(matrices[k] @ a) if k in matrices else a for k, a in enumerate(loadings)]


def _warn_of_unserved(series: Series, partners: Mapping[int, int]) -> None:
    if modes := [mode_name(k) for k in series.modes if k not in partners and series.dims[k] > 1]:
        warn(
            FitWarning,
            f"noise='full' only scales the rows of mode {listing(modes)}: the mode is too long, or "
            "too little lies off the other modes' loadings to show its noise covariance",
        )
