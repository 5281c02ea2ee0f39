"""Fitting through gaps: settle a Gaussian model on the cells seen, then fill and fit in turn."""

from __future__ import annotations

import dataclasses

from torch import Tensor

from torchtfm._fitting.gap_model import GapModel, settle, sweep
from torchtfm._fitting.problem import Estimate, Method, Problem, Rule
from torchtfm._model import RankEstimate
from torchtfm._series.block import Block
from torchtfm._series.draws import Draws
from torchtfm._series.normalize import Normalized
from torchtfm._series.series import Series

_MOST_FILLS = 8
_MOST_RANK_ROUNDS = 6


def _filled(series: Series, model: GapModel) -> Series:
    def fill(block: Block) -> Tensor:
        centred = block.centred()
        return (centred - model.shift[:, None]).where(~centred.isnan(), model.common(centred))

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


def estimate_through_gaps(
    method: Method, problem: Problem, center: bool
) -> tuple[Estimate, Tensor]:
    """The estimate, and how far the means of the cells seen fall short of the true ones."""
    series = problem.series
    start = Estimate.of(pairwise_covariances(series), problem.rank)
    model = settle(series, start.loadings, center)
    if method.is_pairwise:
        return start, model.shift
    for _ in range(_MOST_FILLS):
        estimate = method.estimate(problem._replace(series=_filled(series, model)))
        moving = model.differs_from(estimate.loadings)
        if not series.decide(moving.any()):
            return estimate, model.shift
        # A settled member keeps its inputs, and so its answer, whatever the others do.
        model = sweep(series, model.spanning(estimate.loadings)).where(moving, model)
    return estimate._replace(converged=False), model.shift


def choose_through_gaps(rule: Rule, data: Normalized, draws: Draws) -> RankEstimate:
    """Fill the gaps at the current rank, ask the rule, and go on until a rank comes round again."""
    series = data.series
    covariances = pairwise_covariances(series)
    rank = (1,) * len(series.dims)
    tried: list[tuple[int, ...]] = []
    while rank not in tried and len(tried) < _MOST_RANK_ROUNDS:
        tried.append(rank)
        model = settle(series, Estimate.of(covariances, rank).loadings, data.is_centred)
        evidence = rule.choose(_filled(series, model), draws)
        rank = tuple(max(r, 1) for r in evidence.rank)
    return dataclasses.replace(evidence, path=(*tried, evidence.rank))
