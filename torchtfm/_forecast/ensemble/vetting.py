"""Joins the screen to the ensemble, in a fit and for each later history."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._calendar.holidays import Holidays
from torchtfm._forecast.history import History
from torchtfm._linalg.gaps import any_in_row
from torchtfm._timeseries.effects import candidates
from torchtfm._timeseries.effects.design import Design
from torchtfm._timeseries.effects.effects import Adjustment
from torchtfm._timeseries.screening.fellows import events_of
from torchtfm._timeseries.screening.life_cycle import after_stop, before_launch
from torchtfm._timeseries.screening.screen import Findings, Screen


class Vetting(NamedTuple):
    """A screen, with its verdicts on the last cells of the fit.

    A forecast reads too little to judge a slump or a launch again. So a verdict stands wherever
    the same value comes at the same time.
    """

    screen: Screen
    end: int  # The time after the fit's last.
    values: Tensor  # (series, times) in float32.
    is_set_aside: Tensor

    @property
    def context_length(self) -> int:
        return max(self.screen.context_length, self.values.shape[1])

    def findings(self, history: History, adjustment: Adjustment | None) -> tuple[Findings, Tensor]:
        """What is new in the history, and all that is to be set aside."""
        values, screen = history.values.detach(), self.screen
        is_known, is_old = self._verdicts(history)
        is_new = any_in_row(~(is_known | values.isnan())).any(-2, True)
        if not is_new.any():
            return Findings(*[torch.zeros_like(is_old)] * 4), is_old
        values = values.masked_fill(is_old, torch.nan)
        is_unborn = before_launch(values, screen.pause)
        is_unborn &= ~is_unborn[..., -1:] & is_new
        values = values.masked_fill_(is_unborn, torch.nan)
        found = self._screened(history.with_values(values), is_new)
        if adjustment is not None and found.is_set_aside.any():
            again = self._screened(history.with_values(adjustment.removed(values)), is_new)
            found = Findings(*map(torch.logical_and, found, again))
        # A series that had never sold has no norms to leave, and a stop is no break.
        has_norms = (screen.norms.scale.usual != 0).any(1, True) | ~is_unborn[..., :1]
        is_break = has_norms & ~after_stop(values, screen.pause)[..., -1:]
        found = found._replace(
            is_wild=found.is_wild & ~is_known & has_norms,
            is_outdated=found.is_outdated & is_break,
            is_unborn=is_unborn,
        )
        return found, is_old | found.is_set_aside

    def _screened(self, history: History, is_new: Tensor) -> Findings:
        """Most windows are calm, and only the others need the whole screen."""
        is_suspect = is_new & ~self.screen.norms.is_calm(history.values, history.starts)
        masks = history.values.new_zeros(4, *history.values.shape, dtype=torch.bool)
        for at, one in history.windows(is_suspect):
            found = self.screen.findings(one.values, one.dims, one.start)
            masks.movedim(0, -3)[at] = torch.stack(found)
        return Findings(*masks)

    def _verdicts(self, history: History) -> tuple[Tensor, Tensor]:
        """Which cells the fit has judged, and which of those it set aside."""
        is_known = torch.zeros_like(history.values, dtype=torch.bool)
        is_old, start = is_known.clone(), self.end - self.values.shape[1]
        for at, one in history.windows():
            first, end = max(start, one.start), min(self.end, one.end)
            if first < end:
                ours, theirs = (slice(first - s, end - s) for s in (start, one.start))
                is_same = one.values[:, theirs].float() == self.values[:, ours]
                is_known[at][:, theirs] = is_same
                is_old[at][:, theirs] = is_same & self.is_set_aside[:, ours]
        return is_known, is_old


def known_events(history: History, holidays: Holidays | None) -> Iterator[Tensor]:
    """(series or 1, T) masks of the times at which a covariate or a holiday may explain a peak."""
    length, dims, device = history.length, history.dims, history.values.device
    for one in history.known.covariates:
        rows = one.values[..., :length].float().to(device)
        for event in events_of(rows.flatten(0, -2), len(one.categories or ())):
            shared = len(event) == 1
            yield event if shared else event.view(rows.shape).expand(*dims, -1).flatten(0, -2)
    design = Design(history.known, (), holidays, dims, 0, length, device)
    for term in candidates.holiday_terms(design)[:1]:
        yield design.columns(term).view(1, -1) > 0
