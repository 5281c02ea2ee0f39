"""A labelled target of `fit_features` as a bare one, matched to `x` by time."""

import itertools
from collections.abc import Mapping
from typing import Any

from torchtfm._labels.covariate_rows import ABSENT, gaps_where_absent, rows_at
from torchtfm._labels.covariates import with_a_mode
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._labels.labelled import Labelled


def bare_target(given: Any, data: Labelled, title: str = "target") -> Any:
    """A time that it lacks is a gap. Several series become a dict, by their labels."""
    if isinstance(given, Mapping):
        return {name: bare_target(one, data, f"target {name!r}") for name, one in given.items()}
    if not is_labelled(given):
        if given is not None and data.source_rows is not None:
            raise ValueError(
                f"the rows of x are not in time order, so {title} cannot be matched to them by "
                "position; sort both, or give it its times"
            )
        return given
    target = taken_apart(with_a_mode(given), title)
    rows = rows_at(target, data.times)
    if set(rows) == {ABSENT}:
        raise ValueError(
            f"{title} is matched by time, but has none of the times of x: it runs from "
            f"{target.times[0]} to {target.times[-1]}, and x from {data.times[0]}"
        )
    table = gaps_where_absent(target.values.flatten(1), rows)
    if table.shape[1] == 1:
        return table
    names = ("_".join(map(str, cell)) for cell in itertools.product(*target.axes.labels))
    return dict(zip(names, table.T, strict=True))
