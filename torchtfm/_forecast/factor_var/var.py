"""A vector autoregression, fitted by ridge regression."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._base.devices import widened
from torchtfm._base.warning import ForecastWarning, warn
from torchtfm._forecast import tuning


class VAR(NamedTuple):
    """`f_t = constant + sum_l f_{t-l} B_l + e_t`, for factors of (batch, T, count)."""

    lags: tuple[int, ...]
    slopes: Tensor  # The B_l, stacked.
    constant: Tensor

    def step(self, past: Tensor) -> Tensor:
        return self.run(past, 1)

    def run(self, past: Tensor, horizon: int) -> Tensor:
        start = past[:, -self.lags[-1] :].split(1, 1)
        return torch.cat(list(self.recursion([self.constant] * horizon, start)), 1)

    def recursion(self, inputs: Sequence[Tensor], start: Sequence[Tensor] = ()) -> Iterator[Tensor]:
        """The path with these inputs in place of `constant + e_t`. By default it starts at zero."""
        path = deque(start or [torch.zeros_like(inputs[0])] * self.lags[-1], self.lags[-1])
        for term in inputs:
            path.append(torch.cat([path[-lag] for lag in self.lags], 2) @ self.slopes + term)
            yield path[-1]


class VARFit(NamedTuple):
    var: VAR
    shocks: Tensor  # Their mean outer product is that of the residuals.
    is_target: Tensor  # (batch, T - longest lag, 1): 1 for the times that were fitted.
    dof_share: Tensor  # (batch,): the effective coefficients of an equation, for each such time.


def lag_matrix(factors: Tensor, lags: tuple[int, ...]) -> Tensor:
    """(batch, T - longest lag, lags * count): the regressors of each time that has them all."""
    return torch.cat([factors[:, lags[-1] - lag : -lag] for lag in lags], 2)


def fit_var(history: Tensor, is_sure: Tensor, lags: tuple[int, ...], ridge: float) -> VARFit:
    """`B = (Z'Z + ridge n I)^-1 Z'F` (Hoerl and Kennard, 1970), for whitened lags Z."""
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
    design, level = centred(lag_matrix(white, lags))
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
    dof_share = _dof_share(torch.linalg.solve(penalized.detach(), gram.detach()), count)

    shocks = (targets - design @ slopes) * (weights.shape[1] / count).sqrt()
    constant = mean - level @ slopes
    slopes = (whitening[:, None] @ slopes.unflatten(1, (len(lags), -1))).flatten(1, 2)
    var = VAR(lags, slopes.to(history), constant.to(history))
    return VARFit(var, shocks.to(history), weights.to(history), dof_share.to(history))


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


def _dof_share(hat: Tensor, count: Tensor) -> Tensor:
    """It warns if that is over a half."""
    dof, count = hat.diagonal(0, 1, 2).sum(1), count.flatten()
    worst = int((dof / count).argmax())
    if dof[worst] > count[worst] / 2:
        warn(
            ForecastWarning,
            f"each factor's equation fits {float(dof[worst]):.0f} coefficients to only "
            f"{int(count[worst])} time points, so the forecast overfits; use fewer lags, a lower "
            "rank, a larger ridge, or fit_dynamics",
        )
    return dof / count


def check_bounded(path: Tensor, history: Tensor) -> None:
    mean = history.mean(1, True)
    reach = (history - mean).abs().amax((1, 2), True)
    rounding = 100 * torch.finfo(history.dtype).eps * history.abs().amax((1, 2), True)
    is_far = ~((path - mean).abs() <= tuning.EXPLOSION_RATIO * reach + rounding).all(2).all(0)
    if not is_far.any():
        return
    message = (
        f"the forecast explodes: from step {int(is_far.byte().argmax()) + 1} on, the factors are "
        f"over {tuning.EXPLOSION_RATIO} times as far out as they have ever been; shorten the "
        "horizon, raise ridge, or use fit_dynamics, which is always stable"
    )
    if not path.isfinite().all():
        raise ValueError(message)
    warn(ForecastWarning, message)
