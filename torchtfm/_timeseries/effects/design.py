"""The terms of the regression, and their columns. Stored models rely on these definitions."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.devices import sent
from torchtfm._calendar.holidays import Holidays
from torchtfm._timeseries.effects.almanac import Almanac, waves
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.effects.scaling import Scaling
from torchtfm._timeseries.smoothing import trailing_means

CALENDAR = -1  # The source of a term that needs no covariate.


class Term(NamedTuple):
    """Columns that are kept or dropped together."""

    kind: str
    source: int = CALENDAR  # The covariate's place.
    details: tuple[float, ...] = ()  # As the function of that kind takes them.
    period: int = 0  # If not 0, the effect differs with the phase of this season.

    @property
    def reach(self) -> int:
        """The earlier times that a column reads."""
        return int(max(self.details)) if self.kind in ("lags", "memory", "curved memory") else 0


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Makes the columns for a stretch of time. Those that series share are made once."""

    known: Known
    scalings: tuple[Scaling, ...]
    holidays: Holidays | None
    dims: tuple[int, ...]
    start: int | Tensor  # The steps from the start of the fit, or of each window of a batch.
    length: int
    device: torch.device

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return (len(self.start),) if isinstance(self.start, Tensor) else ()

    def by_series(self, cells: Tensor) -> Tensor:
        """(series, times), from (d_1 or 1, ..., d_K or 1, times)."""
        return cells.expand(*self.batch_shape, *self.dims, -1).flatten(len(self.batch_shape), -2)

    def columns(self, term: Term) -> Tensor:
        """(d_1 or 1, ..., d_K or 1, columns, times) in float32."""
        if term.source != CALENDAR:
            found = torch.stack(_OF_COVARIATE[term.kind](self, term), -2)
        elif term.kind == "cycle":
            found = self._shared(self._waves(*term.details))
        else:
            found = self._shared(self.almanac.columns(term.kind, term.details))
        if not term.period:
            return found
        phases = self._shared(self._waves(term.period, 1, 3 if term.period == 7 else 2))
        return (found[..., None, :] * phases[..., None, :, :]).flatten(-3, -2)

    def standardized(self, source: int) -> Tensor:
        scaling = self.scalings[source]
        return scaling.filled(scaling.standardized(self.raw(source), self.device))

    def raw(self, source: int) -> Tensor:
        return self.known.covariates[source].values[..., : self.length]

    @functools.cached_property
    def almanac(self) -> Almanac:
        if self.known.clock is None:
            raise ValueError("the model has effects of the calendar, so x needs its dates")
        return Almanac(self.known.clock.rows(slice(self.length)), self.holidays)

    @functools.cached_property
    def _starts(self) -> int | np.ndarray:
        return self.start.cpu().numpy()[:, 0] if isinstance(self.start, Tensor) else self.start

    def _waves(self, period: float, *harmonics: float) -> np.ndarray:
        return waves((np.arange(self.length) + self._starts) / period, *harmonics)

    def _shared(self, columns: np.ndarray) -> Tensor:
        like = torch.empty(0, dtype=torch.float32, device=self.device)
        shape = *self.batch_shape, *[1] * len(self.dims), len(columns), -1
        return sent(columns, like, torch.float32).movedim(0, -2).reshape(shape)


def applied(slopes: Tensor, columns: Tensor) -> Tensor:
    """(series, times), from (d_1, ..., d_K, columns) slopes. Shared columns are not expanded."""
    first = columns.ndim - slopes.ndim - 1  # The first mode's axis, after that of any batch.
    if math.prod(columns.shape[first:-2]) == 1:
        return slopes.flatten(0, -2) @ columns.flatten(first, -2)
    total = slopes[..., :1] * columns[..., 0, :]
    for index in range(1, slopes.shape[-1]):
        total.addcmul_(slopes[..., index, None], columns[..., index, :])
    return total.flatten(first, -2)


def _value(design: Design, term: Term) -> list[Tensor]:
    """A positive covariate also enters by its logarithm, whose slope is an elasticity."""
    c, scaling = design.standardized(term.source), design.scalings[term.source]
    return [c, scaling.logarithm(c)] if scaling.least > 0 and not scaling.levels else [c]


def _curve(design: Design, term: Term) -> list[Tensor]:
    """A linear spline, with these knots."""
    c = design.standardized(term.source)
    return [(c - knot).abs_() for knot in term.details]


def _lags(design: Design, term: Term) -> list[Tensor]:
    """A negative lag is a lead. Past either end, the covariate is taken to be at its mean."""
    c = design.standardized(term.source)
    return [torch.constant_pad_nd(c, [int(lag), -int(lag)]) for lag in term.details]


def _memory(design: Design, term: Term) -> list[Tensor]:
    """Means over these numbers of earlier times, as when a building holds its heat."""
    c = design.standardized(term.source)
    return [trailing_means(c, int(window)) for window in term.details]


def _curved_memory(design: Design, term: Term) -> list[Tensor]:
    return [(mean - knot).abs_() for mean in _memory(design, term) for knot in (-0.7, 0, 0.7)]


def _neighbours(design: Design, term: Term) -> list[Tensor]:
    """The means along these modes, such as the price of a shop's other brands."""
    c = design.standardized(term.source)
    axes = (len(design.batch_shape) + int(mode) for mode in term.details)
    return list(torch.broadcast_tensors(*(c.mean(axis, True) for axis in axes)))


def _equals(design: Design, term: Term) -> list[Tensor]:
    values = design.raw(term.source).float().to(design.device)
    return [(values == level).float() for level in term.details]


_OF_COVARIATE: dict[str, Callable[[Design, Term], list[Tensor]]] = {
    "value": _value,
    "curve": _curve,
    "lags": _lags,
    "memory": _memory,
    "curved memory": _curved_memory,
    "neighbours": _neighbours,
    "equals": _equals,
}
