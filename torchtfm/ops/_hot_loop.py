"""The public face of the hot loop: checks the arguments and lays them out for the kernels."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchtfm._checks import ArrayLike, as_tensor, check_int, check_series_shape
from torchtfm._precision import full_precision
from torchtfm.ops._registration import call


def around(dims: tuple[int, ...], mode: int) -> tuple[int, int, int]:
    """The kernels' view of a mode: (outer, size, inner)."""
    return math.prod(dims[:mode]), dims[mode], math.prod(dims[mode + 1 :])


def _lay_out(x: ArrayLike, weights: ArrayLike, mode: int) -> tuple[Tensor, Tensor]:
    x, weights = as_tensor(x, "x"), as_tensor(weights, "weights")
    check_series_shape(tuple(x.shape))
    mode = check_int(mode, "mode", 0, x.ndim - 2)
    outer, size, inner = around(tuple(x.shape[1:]), mode)
    if weights.ndim != 2 or weights.shape[1] != outer * inner:
        raise ValueError(
            f"weights must have shape (B, {outer * inner}), one column for each fibre of "
            f"mode {mode}, but has shape {tuple(weights.shape)}"
        )
    return x.reshape(1, x.shape[0], outer, size, inner), weights.to(x)[None]


def fibre_sum(x: ArrayLike, weights: ArrayLike, mode: int) -> Tensor:
    """Weighted sums of one mode's fibres: `out[b, t] = mat_k(x[t]) @ weights[b]`.

    `x` is (T, d_1, ..., d_K), and is not centred. `weights` is (B, d / d_k), with the other modes
    in row-major order. The result is (B, T, d_k). As in a matrix product, a NaN propagates.
    """
    x, weights = _lay_out(x, weights, mode)
    with full_precision(x.device):
        sums: Tensor = call("fibre_sum", x, torch.zeros_like(x[:, 0]), weights)
    return sums[0]


def projected_covariance(x: ArrayLike, weights: ArrayLike, mode: int) -> Tensor:
    """The covariance over time, divided by T, of each `fibre_sum`. The result is (B, d_k, d_k)."""
    x, weights = _lay_out(x, weights, mode)
    with full_precision(x.device):
        mean = call("moments", x.flatten(2))[0].view_as(x[:, 0])
        scatter: Tensor = call("projected_scatter", x, mean, weights)
    return scatter[0] / x.shape[1]
