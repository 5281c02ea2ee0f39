"""Declares each kernel to PyTorch, with its shapes and its gradient."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.context import computing_on
from torchtfm._base.tracing import is_recording, is_untraced, is_wrapped
from torchtfm.ops import _dispatch, _reference
from torchtfm.ops._reference import eigenpairs


def _fibre_sum_gradients(
    x: Tensor, center: Tensor, weights: Tensor, size: int, inner: int, grad: Tensor
) -> Any:
    grid = weights.unflatten(2, (-1, inner))
    centred = (x - center[:, None]).reshape(*x.shape[:2], -1, size, inner)
    to_x = torch.einsum("mbti,mbpq->mtpiq", grad, grid).reshape(x.shape)
    to_weights = torch.einsum("mbti,mtpiq->mbpq", grad, centred).flatten(2)
    return to_x, -to_x.sum(1), to_weights, None, None


def _scatter_gradients(
    x: Tensor, center: Tensor, weights: Tensor, size: int, inner: int, grad: Tensor
) -> Any:
    sums = torch.ops.torchtfm.fibre_sum(x, center, weights, size, inner)
    return _fibre_sum_gradients(x, center, weights, size, inner, sums @ (grad + grad.mT))


def _mode_scatter_gradients(x: Tensor, center: Tensor, size: int, inner: int, grad: Tensor) -> Any:
    centred = (x - center[:, None]).reshape(len(x), -1, size, inner)
    to_x = torch.einsum("mij,mpjq->mpiq", grad + grad.mT, centred).reshape(x.shape)
    return to_x, -to_x.sum(1), None, None


def _moments_gradients(x: Tensor, grad: Tensor, _: Tensor) -> Any:
    return (grad / x.shape[1])[:, None].expand(x.shape)


def _eigenvalue_gradients(matrices: Tensor, count: int, step: int, grad: Tensor) -> Any:
    positions = step * torch.arange(count, device=matrices.device)
    vectors = eigenpairs(matrices)[1].flip(-1)[..., positions]
    return (vectors * grad[:, None]) @ vectors.mT, None, None


def _eigenvector_gradients(matrices: Tensor, count: int, grad: Tensor) -> Any:
    leading = torch.ops.torchtfm.eigenvectors(matrices, count)
    values, basis = eigenpairs(matrices)
    gaps = values.flip(-1)[:, None, :count] - values[:, :, None]
    # Between tied eigenvalues the rotation is arbitrary, and carries no gradient.
    resolution = torch.finfo(values.dtype).eps ** 0.75 * values.abs().amax(1)[:, None, None]
    distinct = gaps.abs() > resolution
    turns = (basis.mT @ grad / gaps.where(distinct, 1)).where(distinct, 0)
    product = basis @ turns @ leading.mT
    return (product + product.mT) / 2, None


def implementation(op: str, *arguments: Any) -> Any:
    """Within a PyTorch op, the caller's own `computing_on` is out of force."""
    with computing_on(arguments[0].device):
        return _dispatch.run(op, *arguments)


def _register(
    op: str, schema: str, fake: Callable[..., Any], gradients: Callable[..., Any]
) -> None:
    def remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(*(value for value in inputs if isinstance(value, Tensor)))
        ctx.integers = [value for value in inputs if not isinstance(value, Tensor)]
        if op == "moments":
            ctx.mark_non_differentiable(output[1])

    def backward(ctx: Any, *grads: Tensor) -> Any:
        with computing_on(grads[0].device):
            return gradients(*ctx.saved_tensors, *ctx.integers, *grads)

    name = f"torchtfm::{op}"
    torch.library.define(name, schema)
    torch.library.impl(name, "default", functools.partial(implementation, op))
    torch.library.register_fake(name, fake)
    torch.library.register_autograd(name, backward, setup_context=remember)


_HOT_LOOP = "(Tensor x, Tensor center, Tensor weights, SymInt size, SymInt inner) -> Tensor"

_register(
    "moments",
    "(Tensor x) -> (Tensor, Tensor)",
    lambda x: (x.new_empty(x[:, 0].shape), x.new_empty(x[:, 0].shape)),
    _moments_gradients,
)
_register(
    "fibre_sum",
    _HOT_LOOP,
    lambda x, center, weights, size, inner: x.new_empty(*weights.shape[:2], x.shape[1], size),
    _fibre_sum_gradients,
)
_register(
    "projected_scatter",
    _HOT_LOOP,
    lambda x, center, weights, size, inner: x.new_empty(*weights.shape[:2], size, size),
    _scatter_gradients,
)
_register(
    "mode_scatter",
    "(Tensor x, Tensor center, SymInt size, SymInt inner) -> Tensor",
    lambda x, center, size, inner: x.new_empty(x.shape[0], size, size),
    _mode_scatter_gradients,
)
_register(
    "eigenvalues",
    "(Tensor matrices, int count, int step) -> Tensor",
    lambda matrices, count, _: matrices.new_empty(matrices.shape[0], count),
    _eigenvalue_gradients,
)
_register(
    "eigenvectors",
    "(Tensor matrices, int count) -> Tensor",
    lambda matrices, count: matrices.new_empty(*matrices.shape[:2], count),
    _eigenvector_gradients,
)


def call(op: str, *arguments: Any) -> Any:
    """Run an op, past PyTorch's dispatcher unless autograd or a tracer may need to see it."""
    if is_untraced():
        return _dispatch.run(op, *arguments)
    if not torch.compiler.is_compiling() and is_wrapped(*arguments):
        return getattr(_reference, op)(*arguments)  # Which every transform of `torch.func` knows.
    if torch.is_grad_enabled() or is_recording() or type(arguments[0]) is not Tensor:
        return getattr(torch.ops.torchtfm, op)(*arguments)
    return _dispatch.run(op, *arguments)
