"""The distribution of standardised errors, kept as its quantiles at evenly spaced normal scores."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast import tuning
from torchtfm._linalg.order import interpolated_quantiles, thinned

_LARGEST_SCORE, _SCORES = 4.0, 33
_MOST_ERRORS = 1 << 20
_MOST_RANKED = 1 << 18  # A tenth of so many still give a quantile to 1%.


def at_scores(quantiles: Tensor, scores: Tensor) -> Tensor:
    """The errors that have these normal scores."""
    places = (scores / _LARGEST_SCORE + 1) * (_SCORES - 1) / 2
    below = places.floor().clamp(0, _SCORES - 2).long()
    return quantiles[below].lerp(quantiles[below + 1], (places - below).float())


def expectation(of_score: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """`E[f(Z)]` for a standard normal Z, by the trapezoidal rule."""
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _SCORES)
    densities, total = np.exp(-(scores**2) / 2), torch.zeros_like(like)
    step, shape = max(_MOST_ERRORS // like.numel(), 1), (-1, *[1] * like.ndim)
    for first in range(0, _SCORES, step):
        part = slice(first, first + step)
        values = of_score(sent(scores[part], like, torch.float32).view(shape))
        total += (values * sent(densities[part] / densities.sum(), like).view(shape)).sum(0)
    return total


def scores_of(quantiles: Tensor, errors: Tensor) -> Tensor:
    """The inverse of `at_scores`. Past the table, a score grows as the root of the error."""
    scores = torch.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _SCORES, device=errors.device)
    rising = quantiles + 1e-3 * scores
    below = (torch.searchsorted(rising, errors.contiguous()) - 1).clamp_(0, _SCORES - 2)
    found = scores[below].lerp(scores[below + 1], (errors - rising[below]) / rising.diff()[below])
    ends = rising[[0, -1]].abs().clamp_min(_LARGEST_SCORE / 2)
    beyond = errors.sign() * _LARGEST_SCORE * (errors.abs() / ends[(errors > 0).long()]).sqrt()
    return found.clamp(beyond.clamp_max(-_LARGEST_SCORE), beyond.clamp_min(_LARGEST_SCORE))


def robust_deviations(ratios: Tensor, scored: Tensor) -> Tensor:
    """At each step, the deviation of a normal distribution with the same central 90%."""
    sizes, scored = (
        thinned(v.movedim(1, 0).flatten(1), _MOST_RANKED // 2) for v in (ratios, scored)
    )
    sizes = sizes.abs().where(scored, torch.nan)
    found = interpolated_quantiles(sizes, sent([0.9], sizes))[:, 0] / 1.645
    # A step with too few errors takes that of the one before it.
    places = torch.arange(1, len(found) + 1, device=found.device)
    latest = (places * (scored.sum(1, dtype=torch.int32) > 2)).cummax(0)[0]
    return torch.constant_pad_nd(found, [1, 0], 1)[latest].clamp_min(1 / tuning.LARGEST_ERROR)


def error_quantiles(errors: Tensor, n_times: int) -> Tensor:
    """The errors' own where there are enough of them, and else those of a heavy-tailed curve.

    NaN is no error.
    """
    scores = torch.linspace(
        -_LARGEST_SCORE, _LARGEST_SCORE, _SCORES, dtype=errors.dtype, device=errors.device
    )
    curve = scores * (1 + 0.04 * (scores.square() - 1.645**2))
    count = (errors == errors).sum()
    errors = thinned(errors, _MOST_RANKED).clamp(-tuning.LARGEST_ERROR, tuning.LARGEST_ERROR)
    levels = torch.special.ndtr(scores)
    own, middle = interpolated_quantiles(errors[None], levels)[0], _SCORES // 2
    # A short validation's bias is mostly chance. That of the bulk is taken out, not of the tails.
    bias = errors.nanmean().clamp(own[middle - 3].clamp_max(0), own[middle + 3].clamp_min(0))
    own -= bias * tuning.BIAS_TIMES / (n_times + tuning.BIAS_TIMES)
    beyond = levels.minimum(1 - levels) * count.clamp_max(10 * n_times)
    blend = curve.lerp(own, beyond / (beyond + 5))
    # Much as Student's t does, allow for a width that was itself measured on few times.
    widened = blend.sort()[0] * (1 + min(2, 1 + 8 / n_times) / n_times)
    return widened.where((count > 2) & ~own.isnan().any(), curve)
