"""The one policy for missing values.

A gap is a NaN. Factors are least squares on the cells seen at each time. Loadings start from
pairwise covariances, and then filling the gaps alternates with fitting.
"""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from torchtfm._checks import listing, warn
from torchtfm._linalg import Loadings, largest_change, multiply_modes, select_members
from torchtfm._model import RankEstimate
from torchtfm._problem import Estimate, Method, Problem, Rule
from torchtfm._series.block import Block
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series
from torchtfm._series.survey import batch_position

_MOST_FILLS = 30
_FILL_TOLERANCE = 1e-3
_MOST_RANK_ROUNDS = 6
_GRAM_ELEMENTS = 1 << 22


def least_squares(centred: Tensor, loadings: Loadings) -> Tensor:
    """Factors (members, T, r_1, ..., r_K) from the cells seen. The shortest, if those are few."""
    rank = [loading.shape[-1] for loading in loadings]
    step = max(1, _GRAM_ELEMENTS // (len(centred) * math.prod(rank) ** 2))
    parts = [_solve_normal_equations(part, loadings) for part in centred.split(step, 1)]
    return torch.unflatten(torch.cat(parts, 1), 2, rank)


def _solve_normal_equations(centred: Tensor, loadings: Loadings) -> Tensor:
    seen = ~centred.isnan()
    rank = [loading.shape[-1] for loading in loadings]
    size, order = math.prod(rank), len(rank)
    target = multiply_modes(centred.where(seen, 0), loadings).flatten(2)[..., None]
    # The Gram matrix of the design's seen rows is itself a product along modes.
    pairs = [(a[..., :, None] * a[..., None, :]).flatten(-2) for a in loadings]
    gram = multiply_modes(seen.to(centred.dtype), pairs)
    gram = gram.reshape(-1, *[r for r in rank for _ in range(2)])
    gram = gram.permute(0, *range(1, 2 * order, 2), *range(2, 2 * order + 1, 2))
    gram = gram.reshape(*centred.shape[:2], size, size)
    # A slight ridge keeps a singular system finite, and one refinement takes its bias back out.
    identity = torch.eye(size, dtype=gram.dtype, device=gram.device)
    root = torch.linalg.cholesky_ex(gram + torch.finfo(gram.dtype).eps ** 0.55 * identity)[0]
    factors = torch.cholesky_solve(target, root)
    return (factors + torch.cholesky_solve(target - gram @ factors, root))[..., 0]


def fitted(centred: Tensor, loadings: Loadings) -> Tensor:
    """The common component at every cell, from the cells seen."""
    return multiply_modes(least_squares(centred, loadings), [a.mT for a in loadings])


def _filled(series: Series, loadings: Loadings) -> Series:
    def fill(block: Block) -> Tensor:
        centred = block.centred()
        return centred.where(~centred.isnan(), fitted(centred, loadings))

    return series.map(fill)


def pairwise_covariances(series: Series) -> list[Tensor]:
    """For each mode, the sum over fibres of each pair's mean product while both are seen."""

    def terms(block: Block) -> list[Tensor]:
        sums = []
        for mode in series.modes:
            fibres = block.fibres(mode).transpose(1, 2)
            seen = ~fibres.isnan()
            sums += [part.mT @ part for part in (fibres.where(seen, 0), seen.to(fibres.dtype))]
        return sums

    sums = series.total(terms, longest=max(series.slab_length(), *series.dims))
    covariances = []
    for products, counts in zip(sums[::2], sums[1::2], strict=True):
        # Fibres that see a pair stand in for those that never do.
        coverage = (counts > 0).mean(1, dtype=counts.dtype)
        covariances.append(
            (products / counts.clamp_min(1)).sum(1) / coverage.where(coverage > 0, 1)
        )
    return covariances


def estimate_through_gaps(method: Method, problem: Problem) -> Estimate:
    series = problem.series
    filling = Estimate.of(pairwise_covariances(series), problem.rank).loadings
    for _ in range(_MOST_FILLS):
        estimate = method.estimate(problem._replace(series=_filled(series, filling)))
        moving = largest_change(filling, estimate.loadings) >= _FILL_TOLERANCE
        if not series.decide(moving.any()):
            return estimate
        # A settled member keeps its inputs, and so its answer, whatever the others do.
        filling = select_members(moving, estimate.loadings, filling)
    return estimate._replace(converged=False)


def choose_through_gaps(rule: Rule, series: Series, draws: Draws) -> RankEstimate:
    """Fill the gaps at the current rank, ask the rule, and go on until a rank comes round again."""
    covariances = pairwise_covariances(series)
    rank = (1,) * len(series.dims)
    tried: list[tuple[int, ...]] = []
    while rank not in tried and len(tried) < _MOST_RANK_ROUNDS:
        tried.append(rank)
        evidence = rule.choose(_filled(series, Estimate.of(covariances, rank).loadings), draws)
        rank = tuple(max(r, 1) for r in evidence.rank)
    return dataclasses.replace(evidence, path=(*tried, evidence.rank))


def positions(series: Series, mask: Tensor) -> list[tuple[int, ...]]:
    """The indices at which a mask of (members, ...) holds, with the batch axes restored."""
    batch_shape = series.source.batch_shape
    return [(*batch_position(member, batch_shape), *at) for member, *at in mask.nonzero().tolist()]


def warn_of_unobserved(raw: Series, counts: Tensor) -> None:
    never = counts == 0
    if cells := positions(raw, never):
        warn(
            f"{len(cells)} series are never observed, so their means cannot be identified and "
            f"are guessed from the rows that they lie in: {listing(cells)}"
        )
    for mode in raw.modes if cells else ():
        absent = never.movedim(mode + 1, 1).reshape(raw.members, raw.dims[mode], -1).all(2)
        if rows := _plain(positions(raw, absent)):
            warn(
                f"rows {listing(rows)} of mode {mode} are never observed, so their loadings "
                "cannot be identified and are left at zero"
            )


def warn_of_sparse_times(raw: Series, rank: tuple[int, ...]) -> None:
    """Name the time points at which fewer cells are seen than there are factors."""
    needed = math.prod(rank)

    def is_sparse(block: Block) -> Tensor:
        return ((~block.x.isnan()).flatten(2).sum(2) < needed).to(block.x.dtype)

    if times := _plain(positions(raw, raw.joined(raw.collect(is_sparse, raw.slab_length())) > 0)):
        what = "are never observed" if needed == 1 else f"have fewer than {needed} cells observed"
        warn(
            f"time points {listing(times)} {what}, so their factors cannot be identified; "
            "whatever the data leave open stays at the mean"
        )


def _plain(indices: list[tuple[int, ...]]) -> list[object]:
    return [index[0] if len(index) == 1 else index for index in indices]
