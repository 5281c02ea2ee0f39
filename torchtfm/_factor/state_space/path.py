"""The recursion over time: the path of the factors, given what each time's cells say of it.

This is the Kalman smoother in the information form of Chan and Jeliazkov (2009). Given the data,
the whole path is normal, and its precision is banded:

    Omega = initial + sum_t B_t' Q^-1 B_t + sum_t W_t' (L' R^-1 L)_t W_t

B_t makes the shock of row t from the path, and W_t its aggregates g_t.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._factor.state_space.aggregation import Aggregation, covering
from torchtfm._factor.state_space.system import System
from torchtfm._linalg.banded import band_of, inverse_root, matrix_of, solve_banded
from torchtfm.ops._dispatch import fused


class Path(NamedTuple):
    precision: Tensor  # The band of Omega.
    means: Tensor  # (T + width - 1, r)
    covariances: Tensor  # The band of the inverse of Omega.
    deviance: Tensor  # The terms of minus twice the log likelihood that involve the factors.
    aggregate_moments: Tensor  # (T, groups, r + 1, r + 1): `E[g g']`, with a 1 after each g.
    window_moments: Tensor  # The mean of `E[z z']` over the rows' windows, by shocks' precision.


@fused
def smooth_path(
    matrices: Tensor, vectors: Tensor, volatility: Tensor, system: System, aggregation: Aggregation
) -> tuple[Tensor, ...]:
    """The fields of a `Path`.

    For each time and group, `matrices` has `L' R^-1 L` and `vectors` has `L' R^-1 y`, over the
    cells seen. `volatility` is that of the shocks.
    """
    precision, information, deviance = _prior(system, volatility, aggregation.width)
    precision += aggregation.onto_band(matrices)
    information += aggregation.onto_path(vectors)
    solutions, covariances, log_det = solve_banded(precision, information[..., None])
    means = solutions[..., 0]
    return (
        precision,
        means,
        covariances,
        deviance + log_det - information.flatten() @ means.flatten(),
        _aggregate_moments(means, covariances, aggregation),
        _window_moments(means, covariances, volatility),
    )


def windows_of(means: Tensor, width: int) -> Tensor:
    """(T, width * r): each row's stretch of the path."""
    return means.unfold(0, width, 1).mT.flatten(1)


def _prior(system: System, volatility: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Minus twice the log density is `f' precision f - 2 f' information + deviance`.

    It leaves out `log 2 pi` for each factor, which the integral over the path takes back.
    """
    size, n_times = system.size, len(volatility)
    root, shock_log_det = inverse_root(system.shocks)
    whitened = root @ system.shock_filter(width)
    one_shock = band_of(whitened.T @ whitened, size, width)
    precision = torch.tensordot(covering(1 / volatility, width), one_shock, 1)
    root, initial_log_det = inverse_root(system.initial_covariance)
    precision[: width - 1] += band_of(root.T @ root, size, width)
    start = root @ system.initial_mean.flatten()
    information = torch.constant_pad_nd((start @ root).view(-1, size), (0, 0, 0, n_times))
    log_dets = initial_log_det + n_times * shock_log_det + size * volatility.log().sum()
    return precision, information, log_dets + start @ start


def _aggregate_moments(means: Tensor, covariances: Tensor, aggregation: Aggregation) -> Tensor:
    aggregates = torch.constant_pad_nd(aggregation.means(means), (0, 1), 1.0)
    moments = torch.constant_pad_nd(aggregation.covariances(covariances), (0, 1, 0, 1))
    return moments.addcmul_(aggregates[..., None], aggregates[..., None, :])


def _window_moments(means: Tensor, covariances: Tensor, volatility: Tensor) -> Tensor:
    width = covariances.shape[1]
    windows = windows_of(means, width)
    spread = matrix_of(torch.tensordot(covering(1 / volatility, width).T, covariances, 1))
    return (windows.T @ (windows / volatility[:, None]) + spread) / len(windows)
