"""Arguments that name rows, series or times by their labels, as places."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchtfm._base.axes import Axes, row_of, series_of
from torchtfm._base.checks import listing
from torchtfm._labels.covariate_rows import gaps_where_absent, rows_at
from torchtfm._labels.covariates import with_a_mode
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._labels.labelled import Labelled
from torchtfm._labels.matching import matched


def bare_aggregated(given: Any, axes: Axes) -> Any:
    if not isinstance(given, Mapping):
        return given
    return _by_place(given, "aggregated", lambda key: row_of(key, axes, -1, "aggregated"))


def bare_scenario(given: Any, data: Labelled, coming: Any) -> Any:
    """A labelled one is matched by label, and by time to those `coming`."""
    if isinstance(given, Mapping):
        paths = _by_place(given, "scenario", lambda key: series_of(key, data.axes, "scenario"))
        return {index: _path(path, coming) for index, path in paths.items()}
    if not is_labelled(given):
        return given
    return _at(matched(taken_apart(given, "scenario"), data.axes, "x"), coming)


def _by_place(given: Mapping[Any, Any], name: str, place_of: Any) -> dict[Any, Any]:
    keys: dict[Any, Any] = {}
    for key in given:
        if (first := keys.setdefault(place_of(key), key)) is not key:
            raise ValueError(f"{name} names one row twice, as {first!r} and as {key!r}")
    return {place: given[key] for place, key in keys.items()}


def _path(path: Any, coming: Any) -> Any:
    if is_labelled(path):
        return _at(taken_apart(with_a_mode(path), "scenario"), coming).squeeze(1)
    return path


def _at(given: Labelled, coming: Any) -> Tensor:
    rows = rows_at(given, coming)
    has_value = (~given.values.isnan()).flatten(1).any(1).nonzero()[:, 0].tolist()
    if astray := [given.times[row] for row in sorted(set(has_value) - set(rows))]:
        span = f"from {coming[0]} to {coming[-1]}" if len(coming) else "which is missing"
        raise ValueError(
            f"scenario is matched by time, but has values at {listing(astray, 3)}, outside the "
            f"horizon {span}"
        )
    return gaps_where_absent(given.values, rows)
