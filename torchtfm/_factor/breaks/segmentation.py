"""Binary segmentation (Vostrikova, 1981): cut at the strongest split, and search both sides."""

from typing import NamedTuple

import numpy as np

from torchtfm._factor.breaks import tuning
from torchtfm._factor.breaks.contrasts import Contrast
from torchtfm._factor.breaks.scan import Bootstrap, Splits, Verdict


class Change(NamedTuple):
    time: int
    channels: list[int]
    differences: list[float]  # In every channel.


def changes_in(contrast: Contrast, bootstrap: Bootstrap, begin: int, end: int) -> list[Change]:
    """Each is then tested again between its neighbours, as a wider window may have held two."""
    times, changes = _cuts(contrast, bootstrap, begin, end), list[Change]()
    for time, later in zip(times, [*times[1:], end], strict=False):
        first = (changes[-1].time if changes else begin) + contrast.smear
        if min(time - first, later - time) <= tuning.LEAST_BLOCK:
            continue
        verdict = bootstrap.verdict(contrast, Splits.at(first, time, later))
        if channels := _changed(contrast, verdict, 0):
            time = contrast.located(channels, first, time, later)
            changes.append(Change(time, channels, verdict.differences[0].tolist()))
    return changes


def _cuts(contrast: Contrast, bootstrap: Bootstrap, begin: int, end: int) -> list[int]:
    if end - begin - contrast.smear < tuning.LEAST_STRETCH:
        return []
    splits = Splits.across(begin + contrast.smear, end, tuning.WIDTHS)
    verdict = bootstrap.verdict(contrast, splits)
    best = int(verdict.strengths.max(1).argmax())
    if not (channels := _changed(contrast, verdict, best)):
        return []
    time = contrast.located(channels, *splits.times(best))
    return [*_cuts(contrast, bootstrap, begin, time), time, *_cuts(contrast, bootstrap, time, end)]


def _changed(contrast: Contrast, verdict: Verdict, split: int) -> list[int]:
    return [contrast.channels[n] for n in np.flatnonzero(verdict.strengths[split] > 1).tolist()]
