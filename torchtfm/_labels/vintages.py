"""`news` on labelled vintages: they are matched to each other, and the target found in them."""

import dataclasses
import numbers
from typing import Any

from torchtfm._base.axes import series_of
from torchtfm._base.naming import naming
from torchtfm._calendar.clock import lending
from torchtfm._forecast.state_space.news import news
from torchtfm._forecast.state_space.news_report import News
from torchtfm._labels.covariate_rows import rows_at
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._labels.labelled import Labelled
from torchtfm._labels.matching import axes_of, matched
from torchtfm._labels.timing import Timing
from torchtfm._model import labelling_of


def labelled_news(old: Any, new: Any, model: Any, target: Any) -> News:
    if not (is_labelled(old) and is_labelled(new)):
        raise TypeError(
            f"old and new must both be labelled, or neither, but are a {type(old).__name__} and a "
            f"{type(new).__name__}"
        )
    earlier, later = taken_apart(old, "old"), taken_apart(new, "new")
    if known := axes_of(model):
        later = matched(later, known)
    earlier = matched(earlier, later.axes, "the model" if known else "new")
    _check_times(earlier, later)
    timing = Timing(later, labelling_of(model).timeline)
    offset = timing.offset()
    timing.warn_if_uneven("news")
    if not isinstance(target, tuple | list) or len(target) != later.values.ndim:
        raise ValueError(
            f"target must be a cell: a time and a label for each of the modes {later.axes.modes}, "
            f"but is {target!r}"
        )
    cell = _time_of(target[0], later, timing), *series_of(tuple(target[1:]), later.axes, "target")
    with naming(later.times, *later.axes), lending(lambda: timing.clock([]), offset):
        found = news(earlier.values, later.values, model, cell)

    time, *index = found.target
    ahead = time + 1 - len(later.times)
    time = timing.following(ahead)[-1] if ahead > 0 else later.times[time]
    return dataclasses.replace(
        found,
        target=(time, *(row[n] for row, n in zip(later.axes.labels, index, strict=True))),
        impacts=later.dress(found.impacts),
        revisions=later.dress(found.revisions),
        _names=("time" if later.names[0] is None else later.names[0], *later.axes.modes),
        _labels=(tuple(later.times), *later.axes.labels),
    )


def _check_times(old: Labelled, new: Labelled) -> None:
    rows = rows_at(new, old.times)
    if astray := [place for place, row in enumerate(rows) if place != row]:
        raise ValueError(
            f"new must have the times of old and then any later ones, but they part at "
            f"{old.times[astray[0]]}: old runs from {old.times[0]} to {old.times[-1]}, and new "
            f"from {new.times[0]} to {new.times[-1]}"
        )


def _time_of(time: Any, data: Labelled, timing: Timing) -> int:
    """A whole number is a label if the times are such numbers and reach back to it."""
    first = data.times[0]
    are_numbers = isinstance(first, numbers.Real)
    if isinstance(time, numbers.Integral) and not (are_numbers and int(time) >= max(first, 0)):
        return int(time)
    row = timing.row_at(time)
    if row is None:
        raise ValueError(
            f"target names the time {time!r}, which is neither among the times of new nor follows "
            f"them: they run from {first} to {data.times[-1]}"
        )
    return row
