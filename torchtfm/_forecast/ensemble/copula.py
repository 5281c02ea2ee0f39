"""How the errors of sample paths move together, across series and steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._forecast import tuning
from torchtfm._forecast.ar_prediction import simulated_errors
from torchtfm._forecast.ensemble.seasonal_ar import SeasonalAR
from torchtfm._linalg.deterministic import running_sums_
from torchtfm._linalg.filters import convolved


class Copula(NamedTuple):
    """Normal scores with a member's correlations, plus factors for the panel and for each row.

    The member's basis is fitted in units in which large series weigh more. Where the validation
    errors moved together more than it says, the factors add the rest.
    """

    member: SeasonalAR
    response: Tensor
    shares: tuple[float, ...] = ()  # Of the variance, for each of the groupings.

    @classmethod
    def of(cls, member: SeasonalAR, count: int, wanted: Tensor | None) -> Copula:
        """For `count` steps, given the `pair_correlations` of the validation."""
        plain = cls(member, member.response(count))
        if wanted is None:
            return plain
        first = plain._replace(response=plain.response[:, : tuning.PROBED_STEPS])
        probes = torch.cat(list(first.scores(tuning.PROBED_PATHS, np.random.default_rng(0))))
        own = pair_correlations(probes.movedim(1, 0), member.basis.dims)
        lacking = ((wanted - own) / (1 - own).clamp_min(0.1)).clamp_min(0)
        lacking *= wanted > tuning.CLEAR_EXCESS * own.abs()
        lacking[1:] = (lacking[1:] - lacking[0]).clamp_min(0)
        lacking *= (tuning.MOST_ADDED_SHARE / lacking.sum()).clamp_max(1)
        return plain._replace(shares=tuple(lacking.tolist()))

    def scores(self, n: int, rng: np.random.Generator) -> Iterator[Tensor]:
        """Batches of (paths, series, steps)."""
        member, response = self.member, self.response
        deviations = member.error_variances(response).sqrt() + 1e-20
        for errors in simulated_errors(response * member.variance.sqrt(), member.basis, n, rng):
            scores = errors / deviations
            yield self._with_factors(scores, rng) if any(self.shares) else scores

    def _with_factors(self, scores: Tensor, rng: np.random.Generator) -> Tensor:
        """They remember as long as the panel does on average."""
        dims, (count, _, steps) = self.member.basis.dims, scores.shape
        response = (self.response * self.member.variance).sum(0)
        deviations = running_sums_(response.square()).sqrt() + 1e-20
        cells = scores.reshape(count, *dims, steps) * math.sqrt(1 - sum(self.shares))
        for axes, share in zip(_groupings(len(dims)), self.shares, strict=True):
            shape = [1 if axis in axes else size for axis, size in enumerate(dims)]
            white = sent(rng.standard_normal((count, *shape, steps), np.float32), scores)
            cells += math.sqrt(share) * convolved(white, response, steps) / deviations
        return cells.view_as(scores)


def pair_correlations(errors: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The mean among all series, and among those of one row of each mode. A gap is zero."""
    errors = errors.reshape(*dims, -1)
    cells = errors.clamp(-tuning.LARGEST_PAIRED, tuning.LARGEST_PAIRED)
    is_seen = (errors != 0).float()
    # Skewed errors lose their mean to the clamp, and a shared bias looks like a correlation.
    cells += is_seen * (errors - cells).sum() / (is_seen.sum() + 1e-20)
    squares, found = cells.square(), []
    for axes in _groupings(len(dims)):
        own, others = squares.sum(axes), is_seen.sum(axes) - 1
        found.append((cells.sum(axes).square() - own).sum() / ((others * own).sum() + 1e-20))
    return torch.stack(found).clamp(-1, 1)


def _groupings(order: int) -> list[tuple[int, ...]]:
    """The axes along which the series of a group lie."""
    modes = tuple(range(order))
    return [modes, *(modes[:k] + modes[k + 1 :] for k in modes if order > 1)]
