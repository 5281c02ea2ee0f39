"""Fitting through gaps: settle a Gaussian model on the cells seen, then fill and fit in turn."""

import dataclasses

from torch import Tensor

from torchtfm._estimation.problem import Estimate, Method, Problem, Rule
from torchtfm._factor import tuning
from torchtfm._factor.missing.gaussian import GapModel, settle, sweep
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import RankEstimate
from torchtfm._series.block import Block
from torchtfm._series.draws import Draws
from torchtfm._series.normalize import Normalized
from torchtfm._series.pairwise import pairwise_covariances
from torchtfm._series.products import fibre_shape, mean_outer_product
from torchtfm._series.series import Series

_LONGEST_PAIRWISE = 1024


def _filled(series: Series, model: GapModel) -> Series:
    def fill(block: Block) -> Tensor:
        centred = block.centred()
        return (centred - model.shift[:, None]).where(~centred.isnan(), model.common(centred))

    return series.map(fill)


def filled_at(data: Normalized, rank: tuple[int, ...]) -> Series:
    """Centred, and with the Gaussian model's means in the gaps."""
    return _filled(data.series, _settled(data.series, rank, data.is_centred))


def _settled(series: Series, rank: tuple[int, ...], center: bool) -> GapModel:
    """A rank rule, its fit and any second opinion all start from the same covariances."""
    covariances = series.once("covariances", lambda: _starting_covariances(series))
    return settle(series, Estimate.of(covariances, rank).loadings, center)


def _starting_covariances(series: Series) -> list[Scatter]:
    """Pairwise ones, or for a long mode those with the mean in every gap, which cost far less."""

    def with_means(mode: int) -> Scatter:
        def fibres(block: Block) -> Tensor:
            return block.fibres(mode).nan_to_num_(0).transpose(1, 2)

        return mean_outer_product(series, fibres, fibre_shape(series, None, mode))

    short = [k for k in series.modes if series.dims[k] <= max(series.n_times, _LONGEST_PAIRWISE)]
    found = dict(zip(short, pairwise_covariances(series, short), strict=True)) if short else {}
    return [found.get(mode) or with_means(mode) for mode in series.modes]


def estimate_through_gaps(
    method: Method, problem: Problem, center: bool
) -> tuple[Estimate, Tensor]:
    """The estimate, and how far the means of the cells seen fall short of the true ones."""
    series = problem.series
    if method.is_pairwise:
        estimate = method.estimate(problem)
        return estimate, settle(series, estimate.loadings, center).shift
    model = _settled(series, problem.rank, center)
    for _ in range(tuning.MOST_FILLS):
        estimate = method.estimate(problem._replace(series=_filled(series, model)))
        moving = model.differs_from(estimate.loadings)
        if not series.decide(moving.any()):
            return estimate, model.shift
        # A settled member keeps its inputs, and so its answer, whatever the others do.
        model = sweep(series, model.spanning(estimate.loadings)).where(moving, model)
    return estimate._replace(converged=False), model.shift


def choose_through_gaps(rule: Rule, data: Normalized, draws: Draws) -> RankEstimate:
    """Fill the gaps at the current rank, ask the rule, and go on until a rank comes round again."""
    rank = (1,) * len(data.series.dims)
    tried: list[tuple[int, ...]] = []
    while rank not in tried and len(tried) < tuning.MOST_RANK_ROUNDS:
        tried.append(rank)
        evidence = rule.choose(filled_at(data, rank), draws)
        rank = tuple(max(r, 1) for r in evidence.rank)
    return dataclasses.replace(evidence, path=(*tried, evidence.rank))
