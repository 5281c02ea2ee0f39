"""A filter along time and a scale for each row, which even out the noise and keep the factors."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor import tuning
from torchtfm._factor.loadings.statistics import Covariance
from torchtfm._linalg.eigen import orthonormalize
from torchtfm._linalg.modes import Loadings, rowwise_kron
from torchtfm._linalg.scatter import Scatter
from torchtfm._series.block import Block
from torchtfm._series.products import fibre_shape, mean_outer_product
from torchtfm._series.series import Series

_RIDGE = 1e-4
_LEAST_ROW_VARIANCE = 1e-4  # Relative to the mean: a row that fits perfectly must not take over.


class Whitening(NamedTuple):
    taps: Tensor  # (batch, order + 1): the weights of x_t, x_{t-1}, ...
    scales: list[Tensor]  # (batch, d_k, 1): each row's standard deviation.

    def scaled(self, loadings: Loadings) -> list[Tensor]:
        return [orthonormalize(a / s) for a, s in zip(loadings, self.scales, strict=True)]

    def unscaled(self, loadings: Loadings) -> list[Tensor]:
        return [orthonormalize(a * s) for a, s in zip(loadings, self.scales, strict=True)]


class WhitenedCovariance(Covariance):
    """HOOI's matrix for the whitened data. Whitening follows projection, where it costs little."""

    def __init__(self, whitening: Whitening) -> None:
        self.taps, self.scales = whitening
        self.history = self.taps.shape[1] - 1

    def projected(self, series: Series, loadings: Loadings, mode: int) -> Scatter:
        weights = [a / scale for a, scale in zip(loadings, self.scales, strict=True)]

        def filtered(block: Block) -> Tensor:
            return self.filter(block.project(weights, mode))

        mean = mean_outer_product(
            series, filtered, fibre_shape(series, loadings, mode), self.history
        )
        return mean.in_units_of(self.scales[mode])

    def filter(self, sums: Tensor) -> Tensor:
        """Along the time axis of (batch, fibres, times, d_k), which loses `history` rows."""
        length = max(sums.shape[2] - self.history, 0)
        filtered = sums[:, :, self.history :].clone()
        for lag, tap in enumerate(self.taps.T[1:, :, None, None, None] if length else (), 1):
            filtered.addcmul_(sums.narrow(2, self.history - lag, length), tap)
        return filtered


def fit_whitening(series: Series, loadings: Loadings, order: int = tuning.AR_ORDER) -> Whitening:
    """From the residuals: one autoregression for all cells, and one variance for each row."""
    order = min(order, series.n_times // tuning.TIMES_PER_COEFFICIENT)
    lags = torch.arange(order + 1, device=series.like.device)
    toeplitz = (lags[:, None] - lags).abs()
    autocovariances = _autocovariances(series, loadings, order)
    taps = _yule_walker(autocovariances.mean(2)[:, toeplitz])
    # Each cell's variance once filtered follows from its autocovariances, with no second pass.
    by_lag = (toeplitz.view(-1, 1) == lags).to(taps.dtype)
    filtered = rowwise_kron([taps, taps])[:, None] @ by_lag @ autocovariances
    variances = _row_variances(filtered.view(-1, *series.dims))
    return Whitening(taps, [variance.sqrt()[..., None] for variance in variances])


def _autocovariances(series: Series, loadings: Loadings, order: int) -> Tensor:
    """(batch, order + 1, d), in units of the residuals' mean variance."""

    def terms(block: Block) -> list[Tensor]:
        rows = block.residuals(loadings).flatten(2)
        pairs = [block.lagged(rows, lag) for lag in range(order + 1)]
        return [torch.stack([(earlier * later).sum(1) for earlier, later in pairs], 1)]

    (total,) = series.total(terms, order, series.slab_length())
    level = total[:, :1].mean(2, keepdim=True)
    return total / level.where(level > 0, 1)


def _yule_walker(autocovariance: Tensor) -> Tensor:
    """The prediction-error filter, from a Toeplitz matrix that may be singular."""
    identity = torch.eye(
        autocovariance.shape[-1], dtype=autocovariance.dtype, device=autocovariance.device
    )
    taps: Tensor = torch.linalg.inv_ex(autocovariance + _RIDGE * identity)[0][:, 0]
    return taps / taps[:, :1]


def _row_variances(cells: Tensor) -> list[Tensor]:
    """One (batch, d_k) of mean 1 for each mode, whose product follows the cells' variances."""
    variances = []
    for mode, size in enumerate(cells.shape[1:]):
        rows = cells.movedim(mode + 1, 1).reshape(len(cells), size, -1).mean(2)
        level = rows.mean(1, keepdim=True)
        variances.append((rows / level).where(level > 0, 1).clamp_min(_LEAST_ROW_VARIANCE))
    return variances
