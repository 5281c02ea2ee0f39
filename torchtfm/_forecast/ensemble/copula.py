"""How the errors of sample paths move together, across series and steps."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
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


class Link(NamedTuple):
    """What the tiles of a panel share, so that their errors move together too."""

    seed: int
    uncut: tuple[int, ...]  # The modes of which every tile has all rows.
    correlations: Tensor  # The `pair_correlations` of series from all over the panel.

    def streams(self, order: int) -> dict[int, np.random.Generator]:
        """By the place of each grouping whose groups span the tiles."""
        places = [0, *(mode + 1 for mode in self.uncut if order > 1)]
        return {place: np.random.default_rng([self.seed, place + 1]) for place in places}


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

    def scores(
        self, n: int, rng: np.random.Generator, link: Link | None = None
    ) -> Iterator[Tensor]:
        """Batches of (paths, series, steps)."""
        member, response = self.member, self.response
        deviations = member.error_variances(response).sqrt() + 1e-20
        tie = [self._tie(link, deviations[:, :1])] if link else []
        shared = link.streams(len(member.basis.dims)) if link else {}
        for errors in simulated_errors(
            response * member.variance.sqrt(), member.basis, n, rng, *tie
        ):
            scores = errors / deviations
            yield self._with_factors(scores, rng, shared) if any(self.shares) else scores

    def _tie(self, link: Link, deviations: Tensor) -> Callable[[Tensor], Tensor]:
        """Mixes shared shocks into those that move the mean score along the modes that are cut.

        Those means are `W' e`, for the shocks e. They are to have the covariance C with any other
        tile's. So with `Q = W (W'W)^-1/2`, the shocks `Q' e` load on the shared ones by
        `(W'W)^-1/2 C^1/2`, whose singular values are canonical correlations, and at most 1.
        """
        dims, rng = self.member.basis.dims, np.random.default_rng([link.seed, 0])
        sides = [
            np.eye(d) if k in link.uncut else np.full((d, 1), 1 / d) for k, d in enumerate(dims)
        ]
        means = sent(functools.reduce(np.kron, sides), deviations)
        weights = self.member.basis.into(means / deviations) * self.member.variance.sqrt()
        lacking = link.correlations.numpy(force=True).astype(np.float64)
        lacking[1:] -= lacking[0]
        lacking = (lacking - (self.shares or 0)).clip(0) / (1 - sum(self.shares))
        wanted = np.full((means.shape[1],) * 2, lacking[0])
        for mode in link.uncut if len(dims) > 1 else ():
            same: list[np.ndarray] = [
                np.eye(dims[k]) if k == mode else np.ones((dims[k],) * 2) for k in link.uncut
            ]
            wanted += lacking[mode + 1] * functools.reduce(np.kron, same)
        whitener = _power((weights.T @ weights).numpy(force=True), -0.5)
        left, canonical, right = np.linalg.svd(whitener @ _power(wanted, 0.5))
        canonical = canonical.clip(0, 1)[:, None]
        axes = weights @ sent(whitener @ left, weights)
        loss, mixing = sent(1 - np.sqrt(1 - canonical**2), axes), sent(canonical * right, axes)

        def tie(shocks: Tensor) -> Tensor:
            shape = len(shocks), len(mixing), shocks.shape[2]
            shared = sent(rng.standard_normal(shape, np.float32), shocks)
            return shocks + axes @ (mixing @ shared - loss * (axes.T @ shocks))

        return tie

    def _with_factors(
        self, scores: Tensor, rng: np.random.Generator, shared: dict[int, np.random.Generator]
    ) -> Tensor:
        """They remember as long as the panel does on average."""
        dims, (count, _, steps) = self.member.basis.dims, scores.shape
        response = (self.response * self.member.variance).sum(0)
        deviations = running_sums_(response.square()).sqrt() + 1e-20
        cells = scores.reshape(count, *dims, steps) * math.sqrt(1 - sum(self.shares))
        for place, (axes, share) in enumerate(zip(_groupings(len(dims)), self.shares, strict=True)):
            shape = [1 if axis in axes else size for axis, size in enumerate(dims)]
            draws = shared.get(place, rng).standard_normal((count, *shape, steps), np.float32)
            white = sent(draws, scores)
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


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    """Of a covariance matrix, on its range."""
    values, vectors = np.linalg.eigh(matrix.astype(np.float64))
    kept = values > 1e-6 * values[-1]
    result: np.ndarray = (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T
    return result


def _groupings(order: int) -> list[tuple[int, ...]]:
    """The axes along which the series of a group lie."""
    modes = tuple(range(order))
    return [modes, *(modes[:k] + modes[k + 1 :] for k in modes if order > 1)]
