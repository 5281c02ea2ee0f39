"""The path that every estimator and rank rule takes: check, normalise, estimate, package."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypedDict, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchtfm import _missing
from torchtfm._checks import RankLike, as_tensor, check_finite, check_flag, listing, per_mode, warn
from torchtfm._linalg import Loadings, orthonormalize, spectrum
from torchtfm._model import FactorModel, RankEstimate, narrowed
from torchtfm._precision import full_precision
from torchtfm._problem import Estimate, Method, Problem, Rule, Start
from torchtfm._series.draws import Draws
from torchtfm._series.normalize import Normalized, location_and_scale, normalize
from torchtfm._series.progress import Progress
from torchtfm._series.series import Series
from torchtfm._series.source import Chunked, SeriesLike, Sharded, open_source
from torchtfm._series.survey import Survey, batch_position, survey


class RuleOptions(TypedDict, total=False):
    """The keywords that every rank rule shares with `fit`."""

    center: bool
    standardize: bool
    allow_missing: bool
    progress: bool | None


class Options(RuleOptions, total=False):
    """The keywords that every estimator shares with `fit`."""

    batch_dims: int
    differentiable: bool


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def never_compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, put off until it is needed, as it takes a second to import."""

    @functools.wraps(function)
    def run(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        eager = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
        return cast(_Result, eager(*arguments, **keywords))

    return run


@never_compiled
def fit_model(
    method: Method,
    x: SeriesLike,
    rank: RankLike | Rule,
    options: Options,
    *,
    start: Start = None,
    generator: torch.Generator | None = None,
) -> FactorModel:
    check_keywords(method.name, options, Options)
    _check_combination(method, x, rank, options)
    request = method.name, rank.name if isinstance(rank, Rule) else rank
    with opened(x, method.name, options, request) as raw:
        method.check(raw)
        if isinstance(rank, Rule):
            rank.check(raw)
        else:
            ranks = per_mode(rank, "rank", raw.dims)
        first = None if start is None else _starting_loadings(start, raw)
        draws = Draws(generator, raw.source.peers)
        data = _prepare(raw, options, method)
        evidence = None
        if isinstance(rank, Rule):
            evidence = _choose(rank, data, draws)
            ranks = _at_least_one(evidence)
        if data.has_gaps:
            _missing.warn_of_sparse_times(raw, ranks)
        estimate = solve(method, data, Problem(data.series, ranks, draws, first))
        eigenvalues = [
            _in_data_units(spectrum(m), data, estimate.degree) for m in estimate.matrices
        ]
    return _package(method, data, estimate, eigenvalues, evidence)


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
        data = _prepare(raw, shared)
        if data.has_gaps:
            _missing.warn_of_sparse_times(raw, ())
        evidence = _choose(rule, data, draws)
    return _copied(evidence)


@contextlib.contextmanager
def opened(x: SeriesLike, label: str, options: Options, request: object) -> Iterator[Series]:
    """The raw series, with precision, autograd and the progress bar set for the work on it.

    Inference mode spares every small op its bookkeeping. Copy results once the block has ended,
    or autograd will refuse them.
    """
    shared = sorted((key, value) for key, value in options.items() if key != "progress")
    needs_graph = options.get("differentiable", False) and torch.is_grad_enabled()
    with contextlib.nullcontext() if needs_graph else torch.inference_mode():
        source = open_source(x, options.get("batch_dims", 0), (request, shared))
        show = options.get("progress") if source.peers.index == 0 else False
        with full_precision(source.empty.device), Progress(show, label) as progress:
            series = Series(source, None, progress)
            if series.n_times < 2:
                raise ValueError(
                    f"x must have at least 2 time points, but T is {series.n_times}; "
                    "time is its first axis"
                )
            yield series


def surveyed(raw: Series, options: Options, method: Method | None) -> tuple[Series, Survey]:
    """The series once the method has cleaned it, and its survey."""
    allow_missing = options.get("allow_missing", False)
    found = survey(raw, allow_missing)
    if method is None or method.clean is None:
        return raw, found
    cleaned = Series(raw.source.holding(method.clean(raw.whole().x)), None, raw.progress)
    return cleaned, survey(cleaned, allow_missing)


def normalized(raw: Series, found: Survey, options: Options) -> Normalized:
    center, standardize = options.get("center", True), options.get("standardize", False)
    return normalize(raw, found, *location_and_scale(raw, found, center, standardize))


def _prepare(raw: Series, options: Options, method: Method | None = None) -> Normalized:
    raw, found = surveyed(raw, options, method)
    _check_variation(raw, found, options.get("standardize", False))
    if found.counts is not None:
        _missing.warn_of_unobserved(raw, found.counts)
    return normalized(raw, found, options)


def solve(method: Method, data: Normalized, problem: Problem) -> Estimate:
    if data.has_gaps and not method.handles_gaps:
        return _missing.estimate_through_gaps(method, problem)
    return method.estimate(problem)


def _choose(rule: Rule, data: Normalized, draws: Draws) -> RankEstimate:
    if data.has_gaps:
        return _missing.choose_through_gaps(rule, data.series, draws)
    return rule.choose(data.series, draws)


def check_keywords(name: str, options: RuleOptions, allowed: type) -> None:
    for key, value in options.items():
        if key not in allowed.__annotations__:
            raise TypeError(f"{name}() got an unexpected keyword argument {key!r}")
        if key != "batch_dims" and not (key == "progress" and value is None):
            check_flag(value, key)


def _check_combination(method: Method, x: object, rank: object, options: Options) -> None:
    if isinstance(rank, Rule) and options.get("batch_dims"):
        raise ValueError(
            f"a batch is fitted at one given rank, but rank is {rank.name!r}; pass integers"
        )
    if not options.get("differentiable"):
        return
    if not method.is_differentiable:
        raise ValueError(
            f"{method.name} cannot pass gradients; differentiable=True works with hosvd, hooi "
            "and iterative_projection"
        )
    if options.get("allow_missing") or isinstance(x, Chunked | Sharded):
        raise ValueError("differentiable=True needs x in memory, and allow_missing=False")


def _check_variation(raw: Series, found: Survey, standardize: bool) -> None:
    flat = [member for member, peak in enumerate(found.peaks) if not peak]
    batch_shape = raw.source.batch_shape
    if len(flat) == raw.members:
        what = "constant over time" if found.counts is None else "constant or missing"
        raise ValueError(f"all of x is {what}, so it has no factors to estimate")
    if flat:
        members = [batch_position(member, batch_shape) for member in flat]
        warn(f"batch members {listing(members)} are constant, so their loadings are arbitrary")
    elif standardize:
        constant = found.spread == 0
        constant = constant if found.counts is None else constant & (found.counts > 0)
        if cells := _missing.positions(raw, constant):
            warn(
                f"{len(cells)} series are constant, so their scale cannot be identified and is "
                f"left at 1: {listing(cells)}"
            )


def _at_least_one(evidence: RankEstimate) -> tuple[int, ...]:
    if empty := [mode for mode, rank in enumerate(evidence.rank) if rank == 0]:
        warn(f"the {evidence.rule} rule found no factor in mode {listing(empty)}; using rank 1")
    return tuple(max(rank, 1) for rank in evidence.rank)


def _starting_loadings(start: Start, raw: Series) -> Loadings:
    given = start.loadings if isinstance(start, FactorModel) else start
    if not isinstance(given, list | tuple):
        raise TypeError(
            f"start must be a FactorModel or a sequence of (d_k, n) tensors, but is a "
            f"{type(start).__name__}"
        )
    if len(given) != len(raw.dims):
        raise ValueError(f"start must have {len(raw.dims)} modes, but has {len(given)}")
    loadings = []
    for mode, (entry, size) in enumerate(zip(given, raw.dims, strict=True)):
        name = f"start of mode {mode}"
        columns = as_tensor(entry, name).detach()
        columns = columns[:, None] if columns.ndim == 1 else columns
        shape = tuple(columns.shape)
        if shape[:-1] not in ((size,), (*raw.source.batch_shape, size)) or not shape[-1]:
            raise ValueError(f"{name} must have shape ({size}, n), but has shape {shape}")
        check_finite(columns, name)
        if not columns[..., 0].any(-1).all():
            raise ValueError(f"{name} must give a direction, but its first column is zero")
        basis = orthonormalize(columns).to(raw.like)
        loadings.append(basis.reshape(-1, *basis.shape[-2:]).expand(raw.members, -1, -1))
    return loadings


def _in_data_units(values: Tensor, data: Normalized, degree: int) -> Tensor:
    if not any(data.exponent):
        return values
    unit = torch.from_numpy(np.ldexp(1.0, data.exponent))[:, None].to(values.device)
    for _ in range(degree):  # Stepwise, so that a zero never meets an overflow.
        values = values * unit
    return narrowed(values, data.series.like)


def _copied(evidence: RankEstimate) -> RankEstimate:
    return dataclasses.replace(
        evidence,
        spectra=tuple(values.clone() for values in evidence.spectra),
        votes=evidence.votes and tuple(votes.clone() for votes in evidence.votes),
    )


def _package(
    method: Method,
    data: Normalized,
    estimate: Estimate,
    eigenvalues: list[Tensor],
    evidence: RankEstimate | None,
) -> FactorModel:
    def unflattened(tensor: Tensor) -> Tensor:
        batched = tensor.view((*data.series.source.batch_shape, *tensor.shape[1:]))
        return batched.clone(memory_format=torch.contiguous_format)

    return FactorModel(
        loadings=tuple(map(unflattened, estimate.loadings)),
        mean=unflattened(data.mean),
        scale=None if data.scale is None else unflattened(data.scale),
        eigenvalues=tuple(map(unflattened, eigenvalues)),
        method=method.name,
        converged=estimate.converged,
        n_iter=estimate.n_iter,
        cycle=estimate.cycle,
        rank_estimate=evidence and _copied(evidence),
    )
