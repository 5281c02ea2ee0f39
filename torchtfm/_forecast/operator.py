"""A fitted ensemble's forecast as one PyTorch operator, for compilers and tracers.

Which cells are wild, late or closed depends on the values, so no graph could hold the steps. The
operator runs them eagerly, and finds its model by a key.
"""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.checks import as_tensor
from torchtfm._base.offsets import Offset
from torchtfm._base.tracing import is_traced, traceable
from torchtfm._base.warning import TorchtfmWarning, silenced
from torchtfm._forecast.ensemble.dynamics import Dynamics, dynamics_by_key

_END = "\x1f"  # Of each covariate's name.
_ARGUMENTS = (
    "Tensor x, Tensor offset, Tensor[] covariates, str names, float[] bounds, str key, "
    "int order, SymInt horizon"
)


def is_needed(x: object, offset: Offset, covariates: object) -> bool:
    """Other forms of covariate need Python, and so break a compiled graph."""
    named = covariates.items() if isinstance(covariates, Mapping) else [("", covariates)]
    are_plain = all(isinstance(name, str) and isinstance(one, Tensor) for name, one in named)
    can_serve = isinstance(x, Tensor) and (covariates is None or are_plain)
    return can_serve and is_traced(x, offset, *[one for _, one in named])


@traceable
def recorded_forecast(
    x: Any, model: Dynamics, horizon: int, offset: Offset, covariates: Any, bounds: list[float]
) -> Tensor:
    x, order = as_tensor(x, "x"), len(model.dims)
    batch_shape = x.shape[: -order - 1]
    if not isinstance(offset, Tensor):
        offset = torch.full(batch_shape, offset, device="cpu")
    names = list(covariates) if isinstance(covariates, Mapping) else []
    given = [covariates] if isinstance(covariates, Tensor) else [covariates[n] for n in names]
    tensors = x, offset.view(batch_shape), [one.detach() for one in given]
    text = "".join(name + _END for name in names)  # `jit.trace` takes no list of strings.
    means: Tensor = torch.ops.torchtfm.forecast(*tensors, text, bounds, model._key, order, horizon)
    return means


def register(forecast: Callable[..., Tensor]) -> None:
    """Given the public function, which runs once no tracer is looking."""

    def run(x: Tensor, offset: Tensor, given: list[Tensor], text: str, *rest: Any) -> Tensor:
        (bounds, key, _, horizon), names = rest, text.split(_END)[:-1]
        covariates = dict(zip(names, given, strict=True)) if names else next(iter(given), None)
        ends = tuple(bounds) if any(map(math.isfinite, bounds)) else None
        model = dynamics_by_key(key)
        return forecast(x, model, horizon, offset=offset, covariates=covariates, bounds=ends)

    def gradient(outer: Tensor, x: Tensor, offset: Tensor, given: Any, *rest: Any) -> Tensor:
        stream = torch.cuda.current_stream(x.device) if x.is_cuda else None

        def work() -> Tensor:
            windows = x.detach().requires_grad_()
            batch = windows[None], offset[None], [one[None] for one in given]  # For one series too.
            with torch.cuda.stream(stream), silenced(TorchtfmWarning):
                means = run(*batch, *rest)[0]
                return torch.autograd.grad(means, windows, outer)[0].contiguous()

        # Within an operator autograd is off, but only for the calling thread.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(work).result()

    forward, backward = "torchtfm::forecast", "torchtfm::forecast_gradient"
    torch.library.define(forward, f"({_ARGUMENTS}) -> Tensor")
    torch.library.define(backward, f"(Tensor outer, {_ARGUMENTS}) -> Tensor")
    torch.library.impl(forward, "default", run)
    torch.library.impl(backward, "default", gradient)
    torch.library.register_fake(forward, _shape)
    torch.library.register_fake(backward, lambda outer, x, *rest: x.new_empty(x.shape))
    torch.library.register_autograd(forward, _backward, setup_context=_remember)
    torch.library.register_vmap(forward, _batched)


def _shape(x: Tensor, *rest: Any) -> Tensor:
    *_, order, horizon = rest
    return x.new_empty(*x.shape[: -order - 1], horizon, *x.shape[-order:])


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, offset, given, *ctx.rest = inputs
    ctx.save_for_backward(x, offset, *given)


def _backward(ctx: Any, outer: Tensor) -> tuple[Any, ...]:
    x, offset, *given = ctx.saved_tensors
    to_x = torch.ops.torchtfm.forecast_gradient(outer, x, offset, given, *ctx.rest)
    return to_x, None, [None] * len(given), *[None] * len(ctx.rest)


def _batched(info: Any, axes: Any, x: Tensor, offset: Tensor, given: Any, *rest: Any) -> Any:
    def leading(values: Tensor, axis: int | None) -> Tensor:
        if axis is None:
            return values.expand(info.batch_size, *values.shape)
        return values.movedim(axis, 0)

    tensors = leading(x, axes[0]), leading(offset, axes[1]), list(map(leading, given, axes[2]))
    return torch.ops.torchtfm.forecast(*tensors, *rest), 0
