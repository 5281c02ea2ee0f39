"""CP loadings, by alternating least squares from the leading principal components."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Unpack, cast

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import check_choice, check_int
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import FitWarning, warn
from torchtfm._estimation.iteration import Step, settle
from torchtfm._estimation.momentum import Momentum
from torchtfm._estimation.options import Options, RuleOptions, check_keywords
from torchtfm._estimation.packaging import levels
from torchtfm._estimation.preparation import opened, prepare
from torchtfm._estimation.problem import Estimate, Stopping
from torchtfm._factor import tuning
from torchtfm._factor.cp.model import CPModel
from torchtfm._factor.cp.moments import centred, moment_rows
from torchtfm._factor.cp.profiles import cosines, duals, improved, patterns
from torchtfm._factor.cp.rank import choose_cp_rank
from torchtfm._linalg.eigen import peak_signs
from torchtfm._linalg.modes import Loadings
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import evidence_on
from torchtfm._series.series import Series
from torchtfm._series.source import SeriesLike

_MOST_RANK = 256


@never_compiled
def cp(
    x: SeriesLike,
    rank: int | str = "auto",
    *,
    lags: int = 0,
    max_iter: int = 500,
    tol: float = 1e-5,
    **options: Unpack[RuleOptions],
) -> CPModel:
    """Fit `X_t = mean + sum_j f_tj a_1j o ... o a_Kj + E_t`, where `o` is the outer product.

    Each factor has one profile in each mode, and no rotation is left to choose. The fit is by
    alternating least squares (Carroll and Chang, 1970; Harshman, 1970). A warning tells if two
    factors grow while they cancel each other, which means that `rank` does not suit `x`.

    Args:
        rank: The number of factors, which may be more than a mode has rows. `"auto"` counts up to
            32 of them in the flattened series, by the rule that `fit` has for a plain panel.
        lags: With 0 the fit is least squares. Otherwise it rests on the autocovariances at lags 1
            to `lags`, from which noise that is white in time drops out.
        tol: Stop once no profile moves by more than this.

    Returns:
        A `CPModel`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), 1, noise_scale=0.1).x
        >>> tfm.transform(x, tfm.cp(x, 1)).shape
        torch.Size([200, 1])
    """
    check_keywords("cp", options, RuleOptions)
    lags, stopping = check_int(lags, "lags", 0), Stopping(max_iter, tol)
    with opened(x, "cp", cast(Options, options), ("cp", rank, lags)) as raw:
        _check_modes(raw)
        if isinstance(rank, str):
            check_choice(rank, "rank", ("auto",))
        count = _check_rank(raw, 1 if isinstance(rank, str) else rank, lags)
        data = prepare(raw, cast(Options, options))
        evidence = choose_cp_rank(data) if isinstance(rank, str) else None
        if evidence:
            count = _check_rank(raw, max(evidence.rank[0], 1), lags)
        series = centred(data.series)
        start = _best_start(series, count, lags, data.has_gaps)
        estimate = settle(series, _sweeps(series, start, lags, data.has_gaps), stopping)
        loadings = _in_order(series, estimate.loadings, data.has_gaps)
    return CPModel(
        **levels(data),
        loadings=tuple(a[0].clone(memory_format=torch.contiguous_format) for a in loadings),
        lags=lags,
        rank_estimate=evidence and evidence_on(evidence, data.mean, copy=True),
        converged=estimate.converged,
        n_iter=estimate.n_iter,
    )


def _check_modes(raw: Series) -> None:
    if sum(size > 1 for size in raw.dims) < 2:
        raise ValueError(
            f"cp needs two modes of more than one row, but x has the modes {raw.dims}; with fewer, "
            "any rotation of the factors fits as well, so use fit"
        )


def _check_rank(raw: Series, rank: object, lags: int) -> int:
    count = check_int(rank, "rank", 1, min(raw.cells, raw.n_times - 1, _MOST_RANK))
    if lags * (count + 1) >= raw.n_times:
        raise ValueError(
            f"lags must be at most {(raw.n_times - 1) // (count + 1)} for {count} factors and "
            f"{raw.n_times} time points, but is {lags}"
        )
    return count


def _best_start(series: Series, rank: int, lags: int, has_gaps: bool) -> Loadings:
    """Components of like size come mixed, so mixtures are tried too, and the best fit is kept."""
    random = np.random.default_rng(0)  # The same data get the same fit.
    count = min(rank + tuning.CP_SPARE_COMPONENTS, series.cells)
    weights = series.tensor(random.standard_normal((1, count, series.cells)))
    for _ in range(tuning.CP_POWER_STEPS * (3 if lags else 1)):
        rows = moment_rows(series, weights, lags, has_gaps)
        weights = Scatter.of_rows(rows).leading(count).mT

    mixtures = np.linalg.qr(random.standard_normal((tuning.CP_STARTS, rank, rank)))[0]
    mixtures[0] = np.eye(rank)
    loadings = _nearest_profiles(series.tensor(mixtures) @ weights[:, :rank], series.dims)
    for _ in range(tuning.CP_TRIAL_SWEEPS):
        loadings = improved(rows, loadings)
    explained = ((duals(loadings) @ rows.mT) * (patterns(loadings) @ rows.mT)).sum((1, 2))
    best = int(series.decide(explained.nan_to_num(0).argmax()))
    return [loading[best, None] for loading in loadings]


def _nearest_profiles(components: Tensor, dims: tuple[int, ...]) -> list[Tensor]:
    """Each of (starts, r, d) is folded back, and reduced to rank one."""
    folded, loadings = components.reshape(-1, *dims), []
    for mode, size in enumerate(dims):
        fibres = folded.movedim(mode + 1, -1).reshape(len(folded), -1, size)
        loadings.append(Scatter.of_rows(fibres).leading(1).view(len(components), -1, size).mT)
    return loadings


def _sweeps(series: Series, start: Loadings, lags: int, has_gaps: bool) -> Iterator[Step]:
    momentum = Momentum()
    while True:
        loadings = improved(moment_rows(series, start, lags, has_gaps), start)
        moves = torch.cat(loadings, 1) - torch.cat([*start], 1)
        change = torch.linalg.vector_norm(moves, dim=1).amax(1, True)
        yield Step(Estimate(loadings, ()), series.decide(change))
        start = momentum.next_start(start, loadings)


def _in_order(series: Series, loadings: Loadings, has_gaps: bool) -> list[Tensor]:
    """Largest factor first, under the sign rule. It warns of any two that cancel."""
    factors = duals(loadings) @ moment_rows(series, loadings, 0, has_gaps).mT
    products = series.decide((factors @ factors.mT) * cosines(loadings))[0].astype(float)
    order = np.argsort(-products.diagonal(), kind="stable")
    products = products[order][:, order]
    sizes = np.sqrt(products.diagonal())
    # Factors that hold only rounding can do no harm.
    angles = products / np.outer(sizes, sizes).clip(1e-6 * products[0, 0] or 1)
    if angles.min() < tuning.CP_DEGENERACY:
        first, second = sorted(np.unravel_index(angles.argmin(), angles.shape))
        warn(
            FitWarning,
            f"factors {first} and {second} nearly cancel each other (their cosine is "
            f"{angles.min():.2f}), so neither means anything alone; use a lower rank, or fit, "
            "whose factors may interact",
        )
    ordered = [loading.index_select(2, series.tensor(order)) for loading in loadings]
    return [loading * peak_signs(loading) for loading in ordered]
