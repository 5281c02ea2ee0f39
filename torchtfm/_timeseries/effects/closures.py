"""Events that force a series to zero, as a closed day does."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchtfm._timeseries.effects import tuning
from torchtfm._timeseries.effects.design import Design, Term, applied

_MIXTURE_ROUNDS = 8


class Closure(NamedTuple):
    term: Term
    closes: Tensor  # (d_1, ..., d_K, columns): whether that event closes that series.

    def cells(self, design: Design) -> Tensor:
        return applied(self.closes.float(), design.columns(self.term)) > 0


def find_closures(values: Tensor, design: Design, events: list[Term]) -> tuple[Closure, ...]:
    """The likeliest event first, since another may only coincide with it."""
    found: list[Closure] = []
    while events and (values == 0).any():
        tried = [_closure(values, design, term) for term in events]
        evidence, best = max(tried, key=lambda pair: pair[0])
        if evidence <= 0:
            break
        found.append(best)
        values = values.masked_fill(best.cells(design), torch.nan)
        events = [one.term for evidence, one in tried if evidence > 0 and one is not best]
    return tuple(found)


def _closure(values: Tensor, design: Design, term: Term) -> tuple[float, Closure]:
    """Each series is closed by an event or is not, and the share that are is estimated by EM."""
    events, shape = design.columns(term).clamp_max(1), (*design.dims, 1, -1)
    is_seen, is_zero = (~values.isnan()).float().view(shape), (values == 0).float().view(shape)

    def during(marks: Tensor, cells: Tensor) -> Tensor:
        return torch.stack([(mark * cells[..., 0, :]).sum(-1) for mark in marks.unbind(-2)], -1)

    count, zeros = during(events, is_seen), during(events, is_zero)
    # Zeros come in runs, so a run of an event's times is one piece of evidence, or a few.
    starts = events.diff(prepend=torch.zeros_like(events[..., :1])).clamp_min(0)
    worth = (during(starts, is_seen).clamp_min(1) / count.clamp_min(1)).sqrt()
    usual = (is_zero.sum(-1) - zeros + 0.5) / (is_seen.sum(-1) - count + 1)
    stray = tuning.STRAY_SALES
    log_ratio = zeros * ((1 - stray) / usual).log()
    log_ratio += (count - zeros) * (stray / (1 - usual).clamp_min(stray)).log()
    log_ratio = (log_ratio * worth).where(zeros >= (1 - 3 * stray) * count, -20).flatten(0, -2)
    has_event, share = (count > 0).flatten(0, -2), torch.full_like(log_ratio[0], 0.5)
    for _ in range(_MIXTURE_ROUNDS):
        chance = (log_ratio + share.logit(1e-6)).sigmoid()
        share = (chance * has_event).sum(0) / (has_event.sum(0) + 0.5)
    gain = torch.logaddexp(log_ratio + share.log(), (-share).log1p()).sum(0)
    # Those that are mostly zero anyway err together, and must not add up to a proof.
    gain = gain.minimum(log_ratio.amax(0) * has_event.sum(0).sqrt()) - tuning.CLOSURE_EVIDENCE
    closes = ((chance > tuning.CLOSURE_CHANCE) & (gain > 0)).view(count.shape)
    return float((gain * closes.flatten(0, -2).any(0)).max()), Closure(term, closes)
