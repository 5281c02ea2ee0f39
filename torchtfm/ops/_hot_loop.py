"""The public face of the hot loop: checks the arguments and lays them out for the kernels."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, as_tensor, check_int, check_series_shape
from torchtfm._base.context import computing_on
from torchtfm._base.tracing import traceable
from torchtfm.ops._registration import call


def _lay_out(x: ArrayLike, weights: ArrayLike, mode: int) -> tuple[Tensor, Tensor, int, int]:
    x, weights = as_tensor(x, "x"), as_tensor(weights, "weights")
    check_series_shape(tuple(x.shape))
    mode = check_int(mode, "mode", 0, x.ndim - 2)
    size, inner = int(x.shape[mode + 1]), int(math.prod(x.shape[mode + 2 :]))
    fibres = math.prod(x.shape[1:]) // size
    if weights.ndim != 2 or weights.shape[1] != fibres:
        raise ValueError(
            f"weights must have shape (B, {fibres}), one column for each fibre of mode {mode}, "
            f"but has shape {tuple(weights.shape)}"
        )
    return x[None], weights.to(x)[None], size, inner


@traceable
def fibre_sum(x: ArrayLike, weights: ArrayLike, mode: int) -> Tensor:
    """Weighted sums of one mode's fibres: `out[b, t] = mat_k(x[t]) @ weights[b]`.

    `x` is not centred. As in a matrix product, a NaN propagates.

    Args:
        x: (T, d_1, ..., d_K).
        weights: (B, d / d_k), with the other modes in row-major order.
        mode: k, counted from 0 without time.

    Returns:
        (B, T, d_k).

    Example:
        >>> tfm.ops.fibre_sum(torch.ones(1, 2, 3), torch.ones(1, 3), mode=0)
        tensor([[[3., 3.]]])
    """
    x, weights, size, inner = _lay_out(x, weights, mode)
    with computing_on(x.device):
        sums: Tensor = call("fibre_sum", x, torch.zeros_like(x[:, 0]), weights, size, inner)
    return sums[0]


@traceable
def projected_covariance(x: ArrayLike, weights: ArrayLike, mode: int) -> Tensor:
    """The covariance over time, divided by T, of each `fibre_sum`.

    Args:
        x: (T, d_1, ..., d_K).
        weights: (B, d / d_k), with the other modes in row-major order.
        mode: k, counted from 0 without time.

    Returns:
        (B, d_k, d_k).

    Example:
        >>> tfm.ops.projected_covariance(torch.randn(50, 4, 3), torch.randn(8, 3), mode=0).shape
        torch.Size([8, 4, 4])
    """
    x, weights, size, inner = _lay_out(x, weights, mode)
    with computing_on(x.device):
        mean = call("moments", x)[0]
        scatter: Tensor = call("projected_scatter", x, mean, weights, size, inner)
    return scatter[0] / x.shape[1]
