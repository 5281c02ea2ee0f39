"""Whether a kernel's result and its twin's differ by no more than rounding can explain.

A result may be nothing but rounding, as the means of centred data are. So what is allowed comes
from the size of the arguments as well as of the result.
"""

import math
from typing import Any

import torch
from torch import Tensor


def agree(op: str, arguments: tuple[Any, ...], ours: Any, twins: Any) -> bool:
    first = arguments[0]
    share = torch.finfo(first.dtype).eps ** 0.4
    if op == "moments":
        whole = twins[0].isfinite()  # Elsewhere the range means nothing.
        ours, twins = (torch.stack(result).where(whole, 0) for result in (ours, twins))
        return _within(ours, twins, share * _peak(twins))
    if op == "eigenvalues":
        return _within(ours, twins, share * max(_peak(first), _peak(twins)))
    if op == "eigenvectors":  # Tied eigenvalues leave the vectors themselves free.
        our_values, values = (vectors.mT @ first @ vectors for vectors in (ours, twins))
        is_orthonormal = _within(ours.mT @ ours, twins.mT @ twins, share)
        allowed = share * max(_peak(first), _peak(values))
        return is_orthonormal and _within(our_values, values, allowed)
    peak, noise = _peak(twins), _rounding_in_a_sum(*arguments[:3])
    if op == "projected_scatter":
        noise *= 2 * math.sqrt(first.shape[1] * peak) + first.shape[1] * noise
    return _within(ours, twins, share * peak + noise)


def all_agree(ours: list[Tensor], twins: list[Tensor]) -> bool:
    """A result in float32 arithmetic, and then its arguments, the first of which are the data."""
    share, data = torch.finfo(torch.float32).eps ** 0.4, _peak(twins[1])
    pairs = [pair for pair in zip(ours, twins, strict=True) if pair[0].is_floating_point()]
    return all(_within(own, twin, share * (_peak(twin) + share * data)) for own, twin in pairs)


def _rounding_in_a_sum(x: Tensor, center: Tensor, weights: Tensor) -> float:
    largest = max(_peak(x.amax(1) - center), _peak(x.amin(1) - center))
    terms = largest * _peak(weights.abs().sum(2))
    return 4 * torch.finfo(x.dtype).eps * math.sqrt(weights.shape[2]) * terms


def _peak(values: Tensor) -> float:
    return float(values.nan_to_num(0, 0, 0).abs().max())


def _within(ours: Tensor, twins: Tensor, allowed: float) -> bool:
    limits = torch.finfo(twins.dtype)
    allowed = min(allowed + limits.tiny / limits.eps, limits.max)
    # Next to overflow, the order of a sum decides whether it is finite.
    comparable = twins.abs() < limits.max / 2
    return bool((((ours - twins).abs() <= allowed) | ~comparable).all())
