"""`main_effects`: the main effect factor model of Lam and Cen (2025)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, RankLike, check_choice, per_mode
from torchtfm._base.devices import converted
from torchtfm._base.tracing import never_compiled
from torchtfm._base.warning import FitWarning, warn
from torchtfm._estimation.in_memory import in_memory
from torchtfm._estimation.momentum import Momentum
from torchtfm._estimation.options import Options, check_keywords
from torchtfm._estimation.packaging import in_data_units
from torchtfm._estimation.preparation import opened, prepare
from torchtfm._estimation.problem import Estimate
from torchtfm._factor import tuning
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._factor.main_effects.means import split, sums_by_row
from torchtfm._factor.main_effects.rank import choose_rank
from torchtfm._factor.main_effects.result import MainEffects
from torchtfm._linalg.modes import common_component, multiply_modes
from torchtfm._model import FactorModel
from torchtfm._series.series import Series


class _Fit(NamedTuple):
    level: Tensor
    effects: list[Tensor]
    estimate: Estimate
    factors: Tensor
    residuals: Tensor


@never_compiled
def main_effects(
    x: ArrayLike,
    rank: RankLike | str = "ratio",
    *,
    allow_missing: bool = False,
    progress: bool | None = None,
) -> MainEffects:
    """Fit `X_t = mu_t + sum_k alpha_kt + F_t x_1 A_1 ... x_K A_K + E_t` (Lam and Cen, 2025).

    At each time, mu_t is the mean of all cells, and alpha_kt holds the means of mode k's rows, less
    mu_t. The loadings are those of `hosvd` on what these leave, with no centring over time.

    Args:
        x: (T, d_1, ..., d_K), time first, bare or labelled, and in memory. K is at least 2, and
            all series share their units.
        rank: That of the rest: an integer for all modes, one for each, or `"ratio"` for the
            paper's rule, which takes the smallest ratio of neighbouring eigenvalues plus a ridge.
        allow_missing: Treat NaN as a gap, which the fit fills by turns.

    Returns:
        `MainEffects`.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x + torch.randn(200, 10, 1)
        >>> found = tfm.main_effects(x, 2)
        >>> found.level.shape, found.effects[0].shape, found.model.rank
        (torch.Size([200]), torch.Size([200, 10]), (2, 2))
    """
    options = Options(center=False, allow_missing=allow_missing, progress=progress)
    check_keywords("main_effects", options, Options)
    x = in_memory(x, "main_effects")
    ranks = _check(tuple(x.shape[1:]), rank)
    with opened(x, "main_effects", options, None) as raw:
        data = prepare(raw, options)
        rows, unit = data.series.whole().centred()[0], math.ldexp(1, data.exponent[0])
        solve, evidence = _through_gaps if data.has_gaps else _fit, None
        if ranks is None:  # Fills at too low a rank would hide a factor from the rule.
            generous = tuple(min(max(size // 2 - 1, 1), tuning.GENEROUS_RANK) for size in raw.dims)
            evidence = choose_rank(raw, solve(rows, generous, raw).estimate.matrices)
            ranks = evidence.rank
        fit = solve(rows, ranks, raw)
        level_errors, *effect_errors = (unit * part for part in _errors(fit.residuals))
        estimate = fit.estimate
        model = FactorModel(
            loadings=tuple(loading[0] for loading in estimate.loadings),
            mean=torch.zeros_like(x[0]),
            eigenvalues=tuple(in_data_units(m.spectrum(), data, 2)[0] for m in estimate.matrices),
            method="hosvd",
            converged=estimate.converged,
            n_iter=estimate.n_iter,
            rank_estimate=evidence,
        )
        result = MainEffects(
            level=unit * fit.level,
            effects=tuple(unit * effect for effect in fit.effects),
            level_errors=level_errors,
            effect_errors=tuple(effect_errors),
            model=model,
            factors=unit * fit.factors,
            _shares=_shares(fit),
        )
    if not model.converged:
        warn(
            FitWarning,
            f"the fills of the gaps still move after {model.n_iter} rounds; lower the rank",
        )
    copy: MainEffects = converted(Tensor.clone, result)  # Which autograd accepts.
    return copy


def _fit(rows: Tensor, rank: tuple[int, ...], raw: Series) -> _Fit:
    level, effects, rest = split(rows)
    series = Series(raw.source.holding(rest[None]), None, raw.progress)
    estimate = Estimate.of(Covariance().unprojected(series), rank)
    loadings = [loading[0] for loading in estimate.loadings]
    factors = multiply_modes(rest, loadings)
    return _Fit(level, effects, estimate, factors, rest - common_component(factors, loadings))


def _through_gaps(rows: Tensor, rank: tuple[int, ...], raw: Series) -> _Fit:
    """EM: fill the gaps with the fit, and fit again."""
    is_gap, usual = rows.isnan(), rows.nanmean(0)
    usual = usual.where(~usual.isnan(), usual.nanmean())
    first = usual + (rows - usual).flatten(1).nanmean(1).nan_to_num(0).view(-1, *[1] * usual.ndim)
    filled, momentum, stopping = rows.where(~is_gap, first), Momentum(), tuning.EFFECTS_EM
    count, converged = 0, False
    while count < stopping.max_iter and not converged:
        fit, count = _fit(filled, rank, raw), count + 1
        moves = fit.residuals * is_gap
        rounding = 16 * torch.finfo(rows.dtype).eps * filled.norm()
        converged = bool(raw.decide(moves.norm() <= stopping.tol * fit.residuals.norm() + rounding))
        (filled,) = momentum.next_start([filled], [filled - moves])
    estimate = fit.estimate._replace(converged=converged, n_iter=count)
    return fit._replace(estimate=estimate, residuals=fit.residuals.masked_fill(is_gap, torch.nan))


def _errors(residuals: Tensor) -> list[Tensor]:
    """Of the level, and of each mode's effects: `sqrt(mean E^2 / n)` over the n cells seen."""
    squares, is_seen = residuals.square().nan_to_num(0), (~residuals.isnan()).to(residuals)
    pairs = zip(sums_by_row(squares), sums_by_row(is_seen), strict=True)
    return [(total.sqrt() / count).where(count > 1, torch.inf) for total, count in pairs]


def _shares(fit: _Fit) -> tuple[float, ...]:
    """Of the variance over time: the level's, each mode's, the factors' and the noise's."""
    cells = fit.residuals[0].numel()
    weighted = [part * (cells / part[0].numel()) ** 0.5 for part in (fit.level, *fit.effects)]
    parts = [*weighted, fit.factors, fit.residuals]
    variances = torch.stack(
        [(part - part.nanmean(0)).square().nanmean(0).nansum() for part in parts]
    )
    return tuple((variances / variances.sum()).tolist())


def _check(dims: tuple[int, ...], rank: RankLike | str) -> tuple[int, ...] | None:
    if len(dims) < 2 or min(dims) < 2:
        raise ValueError(
            f"main_effects needs two modes or more, each of at least two rows, but x has the modes "
            f"{dims}; with fewer, the effects are the data themselves"
        )
    if not isinstance(rank, str):  # The effects have taken one direction of each mode.
        return per_mode(rank, "rank", [size - 1 for size in dims])
    check_choice(rank, "rank", ("ratio",))
    return None
