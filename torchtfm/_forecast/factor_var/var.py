"""Forecasts from a vector autoregression on the factors."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.checks import check_real, warn
from torchtfm._base.context import computing_on
from torchtfm._base.devices import widened
from torchtfm._factor.transform import cycles_by_member, normalized_by, open_for
from torchtfm._forecast.factor_var.gaps import GappyFactors
from torchtfm._forecast.inputs import check_lags
from torchtfm._linalg.modes import common_component, multiply_modes
from torchtfm._model import FactorModel
from torchtfm._series.normalize import is_flat
from torchtfm._series.source import SeriesLike
from torchtfm._series.survey import survey
from torchtfm._timeseries.seasonality.blockwise import cycles_at

_STRAY = 4  # Times the furthest that the factors have been from their mean.


class _VAR(NamedTuple):
    """Factors are (members, T, count)."""

    lags: tuple[int, ...]
    slopes: Tensor
    constant: Tensor

    def step(self, past: Tensor) -> Tensor:
        regressors = torch.cat([past[:, past.shape[1] - lag, None] for lag in self.lags], 2)
        return regressors @ self.slopes + self.constant

    def run(self, past: Tensor, horizon: int) -> Tensor:
        path = list(past[:, -self.lags[-1] :].split(1, 1))
        for _ in range(horizon):
            path.append(
                torch.cat([path[-lag] for lag in self.lags], 2) @ self.slopes + self.constant
            )
        return torch.cat(path[-horizon:], 1)


def forecast_factors(
    x: SeriesLike,
    model: FactorModel,
    horizon: int,
    lags: object,
    ridge: float,
    allow_missing: bool,
    offset: int,
) -> Tensor:
    raw, ridge = open_for(x, model), check_real(ridge, "ridge", 0)
    reason = f"T - 2 = {raw.n_times - 2}, which leaves two time points to fit"
    chosen = check_lags(lags, raw.n_times - 2, reason)
    with computing_on(raw.like.device):
        data, loadings = normalized_by(raw, model, allow_missing, offset)
        series = data.series
        if data.has_gaps:
            gappy = GappyFactors.of(series, loadings)
            var, shocks = _fit_var(gappy.values, gappy.is_sure, chosen, ridge)
            history = gappy.filtered(var.step, shocks, chosen[-1])
        else:
            factors = series.collect(
                lambda b: multiply_modes(b.centred(), loadings), raw.slab_length()
            )
            history = series.joined(factors).flatten(2)
            var, _ = _fit_var(
                history, torch.ones_like(history[..., 0], dtype=torch.bool), chosen, ridge
            )
        path = var.run(history, horizon)
        _check_bounded(path.detach(), history.detach())
        ahead = data.restored(common_component(path.unflatten(2, model.rank), loadings))
    if cycles := cycles_by_member(model, raw):
        ahead = ahead + cycles_at(cycles, offset + raw.n_times, horizon)
    # A row's loading is shared, so it would move a series that never moves.
    found = survey(raw, allow_missing)
    stands = is_flat(found) if found.counts is None else is_flat(found) & (found.counts > 2)
    ahead = ahead.where(~stands[:, None], found.mean[:, None])
    return ahead.reshape(*raw.source.batch_shape, *ahead.shape[1:])


def _fit_var(
    history: Tensor, is_sure: Tensor, lags: tuple[int, ...], ridge: float
) -> tuple[_VAR, Tensor]:
    """The VAR, and errors whose mean square is that of its own."""
    longest, factors = lags[-1], widened(history)
    weights = is_sure[:, longest:] & is_sure[:, longest - lags[0] : -lags[0]]
    weights = widened(weights | (weights.sum(1, True) < 2))[..., None]
    count = weights.sum(1, True)

    def centred(rows: Tensor) -> tuple[Tensor, Tensor]:
        mean = (rows * weights).sum(1, True) / count
        return (rows - mean) * weights, mean

    # On whitened factors, the ridge treats small ones and large ones alike.
    whitening = _whitening(factors, torch.finfo(history.dtype).eps)
    white = factors @ whitening
    design, level = centred(torch.cat([white[:, longest - lag : -lag] for lag in lags], 2))
    targets, mean = centred(factors[:, longest:])
    is_wide = design.shape[2] > design.shape[1]
    gram = design @ design.mT if is_wide else design.mT @ design
    # Even with no ridge, enough to keep collinear factors from making the system singular.
    eye = torch.eye(gram.shape[2], dtype=gram.dtype, device=gram.device)
    penalized = gram + max(ridge, 1e-12) * count * eye
    if is_wide:
        slopes = design.mT @ torch.linalg.solve(penalized, targets)
    else:
        slopes = torch.linalg.solve(penalized, design.mT @ targets)
    _check_freedom(torch.linalg.solve(penalized.detach(), gram.detach()), count)

    shocks = (targets - design @ slopes) * (weights.shape[1] / count).sqrt()
    constant = mean - level @ slopes
    slopes = (whitening[:, None] @ slopes.unflatten(1, (len(lags), -1))).flatten(1, 2)
    return _VAR(lags, slopes.to(history), constant.to(history)), shocks.to(history)


def _whitening(factors: Tensor, eps: float) -> Tensor:
    """Directions that hold only rounding are left small."""
    centred = factors - factors.mean(1, True)
    covariance = centred.mT @ centred / factors.shape[1]
    size = factors.square().sum(2).mean(1)[:, None, None]
    eye = torch.eye(factors.shape[2], dtype=factors.dtype, device=factors.device)
    floor = max((100 * eps) ** 2, 1e-14) * size.where(size > 0, 1)
    root = torch.linalg.cholesky(covariance + floor * eye)
    inverse: Tensor = torch.linalg.solve_triangular(root, eye.expand_as(root), upper=False)
    return inverse.mT


def _check_freedom(hat: Tensor, count: Tensor) -> None:
    spent, count = hat.diagonal(0, 1, 2).sum(1), count.flatten()
    worst = int((spent / count).argmax())
    if spent[worst] > count[worst] / 2:
        warn(
            f"each factor's equation fits {float(spent[worst]):.0f} coefficients to only "
            f"{int(count[worst])} time points, so the forecast overfits; use fewer lags, a lower "
            "rank, a larger ridge, or fit_dynamics"
        )


def _check_bounded(path: Tensor, history: Tensor) -> None:
    mean = history.mean(1, True)
    reach = (history - mean).abs().amax((1, 2), True)
    rounding = 100 * torch.finfo(history.dtype).eps * history.abs().amax((1, 2), True)
    astray = ~((path - mean).abs() <= _STRAY * reach + rounding).all(2).all(0)
    if not astray.any():
        return
    message = (
        f"the forecast explodes: from step {int(astray.byte().argmax()) + 1} on, the factors are "
        f"over {_STRAY} times as far out as they have ever been; shorten the horizon, raise "
        "ridge, or use fit_dynamics, which is always stable"
    )
    if not path.isfinite().all():
        raise ValueError(message)
    warn(message)
