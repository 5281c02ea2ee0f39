"""The path that every estimator and rank rule takes: check, prepare, estimate, package."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchtfm._base.checks import RankLike, listing, per_mode
from torchtfm._base.naming import mode_name
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import RankWarning, warn
from torchtfm._estimation.diagnostics import warn_of_sparse_times
from torchtfm._estimation.options import (
    Options,
    RuleOptions,
    check_combination,
    check_keywords,
    starting_loadings,
)
from torchtfm._estimation.packaging import in_data_units, package
from torchtfm._estimation.preparation import opened, prepare
from torchtfm._estimation.problem import Estimate, Method, Problem, Rule, Start
from torchtfm._factor.missing.em import choose_through_gaps, estimate_through_gaps
from torchtfm._model import FactorModel, RankEstimate, evidence_on
from torchtfm._series.draws import Draws
from torchtfm._series.normalize import Normalized
from torchtfm._series.source import SeriesLike


class Fit(NamedTuple):
    """A finished estimate, with all that a review of it needs."""

    data: Normalized
    estimate: Estimate
    spectra: Sequence[Tensor]
    evidence: RankEstimate | None
    draws: Draws


@never_compiled
def fit_model(
    method: Method,
    x: SeriesLike,
    rank: RankLike | Rule,
    options: Options,
    *,
    start: Start = None,
    generator: torch.Generator | None = None,
    review: Callable[[Fit], None] | None = None,
) -> FactorModel:
    check_keywords(method.name, options, Options)
    check_combination(method, x, rank, options)
    request = method.name, rank.name if isinstance(rank, Rule) else rank
    with opened(x, method.name, options, request) as raw:
        method.check(raw)
        if isinstance(rank, Rule):
            rank.check(raw)
        else:
            ranks = per_mode(rank, "rank", raw.dims)
        first = None if start is None else starting_loadings(start, raw)
        draws = Draws(generator, raw.source.peers)
        data = prepare(raw, options, method)
        evidence = None
        if isinstance(rank, Rule):
            evidence = choose(rank, data, draws)
            ranks = _at_least_one(evidence)
        if data.has_gaps:
            warn_of_sparse_times(raw, ranks)
        estimate, data = solve(method, data, Problem(data.series, ranks, draws, first))
        spectra = [matrix.spectrum() for matrix in estimate.matrices]
        if review and (evidence is None or all(evidence.rank)):  # Else it has warned.
            review(Fit(data, estimate, spectra, evidence, draws))
        eigenvalues = [in_data_units(values, data, estimate.degree) for values in spectra]
    return package(method, data, estimate, eigenvalues, evidence)


@never_compiled
def choose_rank(
    rule: Rule, x: SeriesLike, options: RuleOptions, generator: torch.Generator | None = None
) -> RankEstimate:
    name = f"{rule.name}_rank"
    check_keywords(name, options, RuleOptions)
    shared = cast(Options, options)
    with opened(x, name, shared, name) as raw:
        rule.check(raw)
        draws = Draws(generator, raw.source.peers)
        data = prepare(raw, shared)
        if data.has_gaps:
            warn_of_sparse_times(raw, ())
        evidence = choose(rule, data, draws)
    return evidence_on(evidence, data.mean, copy=True)


def solve(method: Method, data: Normalized, problem: Problem) -> tuple[Estimate, Normalized]:
    """The estimate, and `data` with the means that go with it, which gaps can change."""
    if not data.has_gaps:
        return method.estimate(problem), data
    estimate, shift = estimate_through_gaps(method, problem, data.is_centred)
    return estimate, data._replace(mean=data.restored(shift[:, None])[:, 0])


def choose(rule: Rule, data: Normalized, draws: Draws) -> RankEstimate:
    if data.has_gaps:
        return choose_through_gaps(rule, data, draws)
    return rule.choose(data.series, draws)


def _at_least_one(evidence: RankEstimate) -> tuple[int, ...]:
    if empty := [mode_name(mode) for mode, rank in enumerate(evidence.rank) if rank == 0]:
        warn(
            RankWarning,
            f"the {evidence.rule} rule found no factor in mode {listing(empty)}; using rank 1",
        )
    return tuple(max(rank, 1) for rank in evidence.rank)
