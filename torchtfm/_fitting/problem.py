"""What an estimator is given, and what it returns."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchtfm._base.checks import ArrayLike, check_int, check_real
from torchtfm._linalg.eigen import leading_vectors
from torchtfm._linalg.modes import Loadings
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
    loadings: Loadings  # (members, d_k, r_k)
    matrices: Sequence[Tensor]  # The (members, d_k, d_k) statistics behind the loadings.
    degree: int = 2  # The power of the data's unit that those carry.
    converged: bool = True
    n_iter: int = 0
    cycle: int = 0

    @classmethod
    def of(cls, matrices: Sequence[Tensor], rank: Sequence[int], degree: int = 2) -> Estimate:
        """The loadings that are these matrices' leading eigenvectors."""
        loadings = [leading_vectors(m, r) for m, r in zip(matrices, rank, strict=True)]
        return cls(loadings, matrices, degree)


def _accept(series: Series) -> None:
    """Most methods serve any series."""


@dataclasses.dataclass(frozen=True)
class Method:
    name: str
    estimate: Callable[[Problem], Estimate]
    check: Callable[[Series], None] = _accept  # Refuses a series before any of it is read.
    clean: Callable[[Tensor], Tensor] | None = None  # Rewrites the raw data before centring.
    is_differentiable: bool = False
    is_pairwise: bool = False  # Its estimate is the one from which every fit through gaps starts.

    def using(self, **settings: Any) -> Method:
        return dataclasses.replace(self, estimate=functools.partial(self.estimate, **settings))


@dataclasses.dataclass(frozen=True)
class Rule:
    name: str
    choose: Callable[[Series, Draws], RankEstimate]
    check: Callable[[Series], None] = _accept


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
