"""The fitted effects, and how they are taken out of a panel and put back."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._calendar.holidays import Holidays
from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.effects.closures import Closure
from torchtfm._timeseries.effects.design import CALENDAR, Design, Term, applied
from torchtfm._timeseries.effects.known import Known
from torchtfm._timeseries.effects.scaling import Scaling


class Adjustment(NamedTuple):
    """The effects over a stretch of time. Each tensor is (series, times)."""

    effect: Tensor  # In the data's units, or a factor.
    is_relative: bool
    is_closed: Tensor
    is_unknown: Tensor  # A covariate that matters is missing.

    def times(self, first: int, end: int | None = None) -> Adjustment:
        effect, is_relative, *masks = self
        return Adjustment(effect[..., first:end], is_relative, *(m[..., first:end] for m in masks))

    def removed(self, values: Tensor) -> Tensor:
        """From the first times. A closed cell says nothing of the others, and so becomes a gap."""
        effect, is_relative, is_closed, is_unknown = self.times(0, values.shape[-1])
        rest = values / effect.to(values) if is_relative else values - effect.to(values)
        return rest.masked_fill_(is_closed | is_unknown, torch.nan)

    def restored(self, values: Tensor) -> Tensor:
        effect = self.effect.to(values)
        whole = values * effect if self.is_relative else values + effect
        return whole.masked_fill_(self.is_closed, 0)


class FittedTerm(NamedTuple):
    term: Term
    slopes: Tensor  # (d_1, ..., d_K, columns)
    evidence: float  # From held-out times, in standard errors.


class Effects(NamedTuple):
    """`X_t = Y_t exp(e_t)` or `Y_t + unit e_t`, where `e_t = sum_j b_j f_j(t) - centre`.

    Each f is a column of the covariates or the calendar, and Y is what is left to forecast.
    """

    scalings: tuple[Scaling, ...]  # One for each covariate.
    holidays: Holidays | None
    closures: tuple[Closure, ...]
    terms: tuple[FittedTerm, ...]
    centre: Tensor  # (series, 1)
    unit: Tensor | None  # (series, 1), or None if the effects are relative.
    bound: float  # On a relative e, since an exponential soon leaves all that the data showed.

    @property
    def reach(self) -> int:
        return max((fitted.term.reach for fitted in self.terms), default=0)

    @property
    def is_empty(self) -> bool:
        return not (self.terms or self.closures)

    @property
    def sources(self) -> set[int]:
        """The covariates that have an effect, and `CALENDAR` if that has."""
        return {one.term.source for one in self.terms} | {one.term.source for one in self.closures}

    def design(
        self, known: Known, dims: tuple[int, ...], start: int | Tensor, length: int
    ) -> Design:
        return Design(known, self.scalings, self.holidays, dims, start, length, self.centre.device)

    def linear(self, design: Design) -> Tensor:
        """e, as (series, times)."""
        total = -self.centre.expand(*design.batch_shape, -1, design.length)
        for term, slopes, _ in self.terms:
            total += applied(slopes, design.columns(term))
        return total if self.unit is not None else total.clamp_(-self.bound, self.bound)

    def at(self, design: Design) -> Adjustment:
        linear = self.linear(design)
        is_closed = is_unknown = linear.new_zeros(1, 1, dtype=torch.bool).expand_as(linear)
        for closure in self.closures:
            is_closed = is_closed | closure.cells(design)
        for source in sorted(self.sources - {CALENDAR}):
            gaps = design.raw(source).isnan().to(design.device)
            gaps &= gaps.float().mean(-1, True) < tuning.MOST_UNKNOWN
            if gaps.any():
                is_unknown = is_unknown | design.by_series(gaps)
        effect = linear.exp_() if self.unit is None else linear.to(self.unit) * self.unit
        return Adjustment(effect, self.unit is None, is_closed, is_unknown)
