"""The fitted correction, and what it does to a forecast's distribution."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._forecast.correction.features import Queries, Situation, features
from torchtfm._forecast.correction.network import Network

_QUERIES_AT_ONCE = 1 << 18


class Correction(NamedTuple):
    """An error e of the linear forecast, in its standard errors, becomes `a + e exp(b + c sign e)`.

    The shift a, the stretch b and the skew c are the network's mean outputs, times the `trust`.
    """

    network: Network
    centre: Tensor  # Of the inputs.
    mixing: Tensor  # Which decorrelates them.
    identity: Tensor  # (series, size)
    sources: tuple[int, ...]  # The covariates that are among the inputs.
    trust: Tensor  # At the combination's steps.
    widening: Tensor  # Likewise: a logarithm that is added to the stretch.
    quantiles: Tensor  # Of e, at evenly spaced normal scores.

    def outputs(self, situation: Situation, queries: Queries) -> Tensor:
        """(queries, 3), before the trust."""
        found = []
        for parts in zip(*(part.split(_QUERIES_AT_ONCE) for part in queries), strict=True):
            inputs = features(situation, Queries(*parts), self.identity)
            found.append(self.network((inputs - self.centre) @ self.mixing).mean(0))
        return torch.cat(found)


def stretches(outputs: Tensor, errors: Tensor) -> Tensor:
    """The outputs' last axis holds the shift, stretch and skew. The others broadcast."""
    return torch.addcmul(outputs[..., 1], outputs[..., 2], errors.sign()).clamp_(-3, 3).exp_()


def corrected(outputs: Tensor, errors: Tensor) -> Tensor:
    return torch.addcmul(outputs[..., 0], errors, stretches(outputs, errors))
