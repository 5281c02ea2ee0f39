"""Bands and paths around the forecast of a factor model."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.devices import map_tensors, sent
from torchtfm._forecast import tuning
from torchtfm._forecast.factor_var.var import VAR, VARFit, lag_matrix
from torchtfm._forecast.prediction import GaussianPrediction
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.eigen import square_root
from torchtfm._linalg.modes import Loadings, common_component
from torchtfm._series.block import Block
from torchtfm._series.normalize import Normalized
from torchtfm._timeseries.ragged_edge import publication_lags


class FactorForecast(NamedTuple):
    means: Tensor  # In the user's shape. All else has one leading batch axis.
    data: Normalized
    loadings: Loadings
    factors: Tensor  # (batch, T, count)
    is_sure: Tensor  # (batch, T): whether the cells observed pin the factors down.
    fit: VARFit
    width: Tensor  # (batch, d_1, ..., d_K): a factor on each band, and 0 for a constant series.


@dataclasses.dataclass(eq=False, repr=False)
class FactorPrediction(GaussianPrediction):
    """A cell with the loading l has the error variance `v + l' (c MSE_h - MSE_1) l` at step h.

    v is its mean squared one-step error in the sample. MSE_h is that of the VAR, and
    `c = (n + k) / (n - k)` allows for its k coefficients (Luetkepohl, 2005, section 3.5). A path
    adds the VAR's errors and an AR(1) for each idiosyncratic part, scaled to that variance.
    """

    _means: Tensor
    _deviations: Tensor
    _var: VAR
    _loadings: Loadings
    _root: Tensor  # (batch, count, count), of the covariance of the VAR's shocks.
    _late: Tensor  # (batch, 1): the steps by which the last sure factors precede the origin.
    _noise: Tensor  # (2, batch, d): idiosyncratic deviation and autocorrelation.
    _unit: Tensor  # (batch, horizon, d)

    @property
    def _batch_dims(self) -> int:
        return self._means.ndim - 1 - len(self._loadings)

    @classmethod
    @torch.no_grad()
    def of(cls, found: FactorForecast) -> FactorPrediction:
        data, (var, shocks, _, dof_share) = found.data, found.fit
        var, loadings = map_tensors(Tensor.detach, (var, found.loadings))
        horizon = found.means.shape[-len(loadings) - 1]
        # Factors that gaps leave uncertain at the end were themselves forecast.
        late = publication_lags(found.factors[..., 0].where(found.is_sure, torch.nan))
        with computing_on(late.device):
            root = square_root(shocks.mT @ shocks / shocks.shape[1])
            responses = var.recursion([root, *[root * 0] * (int(late.max()) + horizon - 1)])
            mse = torch.stack([_cells(r, loadings).square().sum(1) for r in responses], -1)
            one_step, idiosyncratic, covariance = _moments(found, mse[..., 0])
        rest, share = one_step - mse[..., 0], dof_share.clamp_max(tuning.MOST_DOF_SHARE)
        inflation = ((1 + share) / (1 - share))[:, None, None]
        steps = late[:, None] + torch.arange(horizon, device=late.device)
        common = inflation * running_sums_(mse).gather(2, steps.expand(*rest.shape, -1)).mT
        sizes = (common + rest[:, None]).clamp_min(0).sqrt().unflatten(2, data.series.dims)
        deviations = data._replace(mean=data.mean * 0).restored(sizes * found.width[:, None])
        unit = (deviations.flatten(2) / (common + idiosyncratic[:, None]).sqrt()).nan_to_num(0, 0)
        correlation = (covariance / idiosyncratic).nan_to_num(0).clamp(-1, 1)
        noise, root = torch.stack([idiosyncratic.sqrt(), correlation]), root * inflation.sqrt()
        moments = found.means, deviations.view_as(found.means)
        return cls(*moments, var, loadings, root, late, noise, unit)

    def _errors(self, n: int, rng: np.random.Generator) -> Tensor:
        (batch_size, horizon, cells), longest = self._unit.shape, int(self._late.max())

        def normal(count: int) -> Tensor:
            return sent(rng.standard_normal((batch_size, n, count)), self._unit)

        has_shocks = ((self._late >= -step)[..., None] for step in range(-longest, horizon))
        shocks = [normal(self._root.shape[1]) @ self._root * mask for mask in has_shocks]
        (deviation, correlation), noise, errors = self._noise[:, :, None], normal(cells), []
        for factors in list(self._var.recursion(shocks))[longest:]:
            errors.append(_cells(factors, self._loadings) + deviation * noise)
            noise = correlation * noise + (1 - correlation.square()).sqrt() * normal(cells)
        return (torch.stack(errors, 2).movedim(1, 0) * self._unit).reshape(n, *self._means.shape)


def _cells(factors: Tensor, loadings: Loadings) -> Tensor:
    """Both sides are flat: from (batch, n, count) to (batch, n, d)."""
    rank = [loading.shape[-1] for loading in loadings]
    return common_component(factors.unflatten(2, rank), loadings).flatten(2)


def _moments(found: FactorForecast, common: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each cell's mean squared one-step error, and its idiosyncratic variance and autocovariance.

    A cell with too few values gets the others' mean variance, and `common` on top as its error.
    """
    series, factors, (var, _, is_target, _) = found.data.series, found.factors, found.fit
    fitted = lag_matrix(factors, var.lags) @ var.slopes + var.constant
    unfitted = factors[:, : var.lags[-1]] * torch.nan
    forecasts = torch.cat([unfitted, fitted.where(is_target > 0, torch.nan)], 1)

    def terms(block: Block) -> list[Tensor]:
        first = series.source.offset + block.start - block.overlap
        times = torch.arange(block.x.shape[1], device=factors.device) + first
        rows, times = block.centred().flatten(2), times.clamp(0, series.n_times - 1)
        errors, rest = (rows - _cells(f[:, times], found.loadings) for f in (forecasts, factors))
        pairs = block.lagged(errors, 0), block.lagged(rest, 0), block.lagged(rest, 1)
        products = [earlier * later for earlier, later in pairs]
        counts = [(~part.isnan()).sum(1, dtype=part.dtype) for part in products]
        return [torch.stack([part.nansum(1) for part in products]), torch.stack(counts)]

    sums, counts = series.total(terms, 1, series.slab_length())
    one_step, variance, covariance = (sums / counts).where(counts >= tuning.LEAST_VALUES, torch.nan)
    variance = variance.where(~variance.isnan(), variance.nanmean(1, True).nan_to_num(0))
    return one_step.where(~one_step.isnan(), common + variance), variance, covariance
