"""What an estimator is given, and what it returns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int, check_real
from torchtfm._linalg.modes import Loadings, select_members
from torchtfm._linalg.scatter import Scatter
from torchtfm._model import FactorModel, RankEstimate
from torchtfm._series.draws import Draws
from torchtfm._series.series import Series

Start: TypeAlias = FactorModel | Sequence[ArrayLike] | None


class Problem(NamedTuple):
    series: Series
    rank: tuple[int, ...]
    draws: Draws
    start: Loadings | None = None  # Orthonormal. Methods that do not iterate ignore it.


class Estimate(NamedTuple):
    loadings: Loadings  # (batch, d_k, r_k)
    matrices: Sequence[Scatter]  # The statistics behind the loadings.
    degree: int = 2  # The power of the data's unit that those carry.
    converged: bool = True
    n_iter: int = 0
    cycle: int = 0

    @classmethod
    def of(cls, matrices: Sequence[Scatter], rank: Sequence[int], degree: int = 2) -> Estimate:
        """The loadings that are these matrices' leading eigenvectors."""
        loadings = [matrix.leading(r) for matrix, r in zip(matrices, rank, strict=True)]
        return cls(loadings, matrices, degree)

    def at_rank(self, rank: tuple[int, ...]) -> Estimate:
        """The same run, with as many of its matrices' eigenvectors."""
        if rank == tuple(loading.shape[-1] for loading in self.loadings):
            return self
        return Estimate(Estimate.of(self.matrices, rank).loadings, *self[1:])

    def where(self, members: Tensor, other: Estimate) -> Estimate:
        """This one for the members in the mask, and the other for the rest."""
        pairs = zip(self.matrices, other.matrices, strict=True)
        return self._replace(
            loadings=select_members(members, self.loadings, other.loadings),
            matrices=[mine.where(members, its) for mine, its in pairs],
        )


def _accept(series: Series) -> None:
    """Most methods serve any series."""


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    estimate: Callable[[Problem], Estimate]
    check: Callable[[Series], None] = _accept  # Refuses a series before any of it is read.
    clean: Callable[[Tensor], Tensor] | None = None  # Rewrites the raw data before centring.
    wild: Literal["named", "withstood", "skipped"] = "named"  # What becomes of wild values.
    is_differentiable: bool = False
    is_pairwise: bool = False  # It estimates from the gaps as they are, and needs no fill.
    uses_lags: bool = False  # So it needs evenly spaced times.

    def using(self, **settings: Any) -> Method:
        return dataclasses.replace(self, estimate=functools.partial(self.estimate, **settings))


@dataclasses.dataclass(frozen=True)
class Rule:
    name: str
    choose: Callable[[Series, Draws], RankEstimate]
    check: Callable[[Series], None] = _accept
    uses_lags: bool = False


@dataclasses.dataclass(frozen=True)
class Stopping:
    """When an iteration ends: after `max_iter` steps, or once loadings move less than `tol`."""

    max_iter: int
    tol: float

    def __post_init__(self) -> None:
        check_int(self.max_iter, "max_iter", 1)
        check_real(self.tol, "tol", 0)

    def tolerance(self, dtype: torch.dtype) -> float:
        """No finer than the dtype can resolve. A `tol` of 0 still means "never stop early"."""
        return max(self.tol, 200 * torch.finfo(dtype).eps) if self.tol else 0.0
