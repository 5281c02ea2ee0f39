"""Fitting through gaps: start from pairwise covariances, then fill and fit in turn."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from torchtfm._fitting.gap_factors import fitted
from torchtfm._fitting.problem import Estimate, Method, Problem, Rule
from torchtfm._linalg.modes import Loadings, select_members
from torchtfm._linalg.subspaces import largest_change
from torchtfm._model import RankEstimate
from torchtfm._series.block import Block
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series

_MOST_FILLS = 30
_FILL_TOLERANCE = 1e-3
_MOST_RANK_ROUNDS = 6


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
