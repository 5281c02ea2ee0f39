"""The fitted correction, and what it does to a forecast's distribution."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.correction.features import Queries, Situation, features
from torchtfm._forecast.correction.network import Network
from torchtfm._forecast.error_quantiles import at_scores

_QUERIES_AT_ONCE = 1 << 18
_CACHED_ROWS = 2048  # Whose hidden layers stay in the cache.
_LEVELS_AVERAGED = 200


class Trust(NamedTuple):
    """The first three have an entry for each of the correction's steps."""

    shares: Tensor  # Of the network's outputs.
    of_mean: Tensor  # The share of the change that this makes to the mean.
    widening: Tensor  # A logarithm that is added to the stretch.
    quantiles: Tensor  # Of the errors before the correction, at evenly spaced normal scores.


class Correction(NamedTuple):
    """An error e of the linear forecast, in its standard errors, becomes `a + e exp(b + c sign e)`.

    The shift a, the stretch b and the skew c are the network's mean outputs, as far as trusted.
    """

    network: Network
    centre: Tensor  # Of the inputs.
    mixing: Tensor  # Which decorrelates them.
    identity: Tensor  # (series, size)
    phases: tuple[int, ...]  # The seasons whose phase is among the inputs.
    present: int  # The last time of the fit, whose phase is one too.
    sources: tuple[int, ...]  # The covariates that are among the inputs.
    steps: tuple[int, ...]
    trust: Trust

    def outputs(self, situation: Situation, queries: Queries) -> Tensor:
        """(queries, 3), before the trust."""
        found, size = [], max(_QUERIES_AT_ONCE // queries.mean[..., 0].numel(), 1)
        for parts in zip(*(part.split(size, -1) for part in queries), strict=True):
            inputs = features(situation, Queries(*parts), self.identity, self.phases, self.present)
            rows = ((inputs - self.centre) @ self.mixing).flatten(0, -2).split(_CACHED_ROWS)
            outputs = torch.cat([self.network(part).mean(0) for part in rows])
            found.append(outputs.unflatten(0, inputs.shape[:-1]))
        return torch.cat(found, -2)


def stretches(outputs: Tensor, errors: Tensor) -> Tensor:
    """The outputs' last axis holds the shift, stretch and skew. The others broadcast."""
    return torch.addcmul(outputs[..., 1], outputs[..., 2], errors.sign()).clamp_(-3, 3).exp_()


def corrected(outputs: Tensor, errors: Tensor) -> Tensor:
    return torch.addcmul(outputs[..., 0], errors, stretches(outputs, errors))


def mean_error(outputs: Tensor, quantiles: Tensor) -> Tensor:
    """The mean of corrected errors that had these quantiles."""
    levels = (
        torch.arange(_LEVELS_AVERAGED, device=outputs.device).float() + 0.5
    ) / _LEVELS_AVERAGED
    errors = at_scores(quantiles, torch.special.ndtri(levels))
    halves = errors.clamp_max(0).mean(), errors.clamp_min(0).mean()
    return outputs[..., 0] + sum(half * stretches(outputs, half) for half in halves)
