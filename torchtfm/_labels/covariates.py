"""Finds the rows of labelled covariates by their times, and the columns by their names."""

import itertools
from typing import Any

import numpy as np
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._base.extras import is_instance
from torchtfm._calendar.moments import Moments, read_moments
from torchtfm._labels.kinds import is_labelled, taken_apart
from torchtfm._labels.labelled import Labelled


def covariate_table(
    covariates: Any, data: Labelled, coming: Any, known: tuple[Any, ...] | None
) -> tuple[Any, tuple[Any, ...] | None]:
    """(times, count) for the data's times and those `coming`, and the columns' names if any."""
    if is_instance(covariates, "pandas", "Series"):
        covariates = covariates.to_frame()
    elif is_instance(covariates, "xarray", "DataArray") and covariates.ndim == 1:
        covariates = covariates.expand_dims({"covariate": [covariates.name or 0]}, 1)
    if not is_labelled(covariates):
        if data.source_rows is not None:
            raise ValueError(
                f"the rows of {data.name} are not in time order, so covariates cannot be matched "
                "to them by position; sort both, or give the covariates their times"
            )
        return covariates, None
    given = taken_apart(covariates, "covariates")
    labels = given.axes.labels
    names = labels[0] if len(labels) == 1 else tuple(itertools.product(*labels))
    rows = [row for times in (data.times, coming) if len(times) for row in _rows(given, times)]
    return _in_order(given.values.flatten(1)[rows], names, known), names


def _rows(given: Labelled, times: Any) -> list[int]:
    own, wanted = _keys(given, times)
    row_of = {key: row for row, key in enumerate(own)}
    if absent := [place for place, key in enumerate(wanted) if key not in row_of]:
        raise ValueError(
            "covariates are matched by time, and must reach from the start of x to the end of any "
            f"horizon, but lack {listing([times[place] for place in absent], 3)}; they run from "
            f"{given.times[0]} to {given.times[-1]}"
        )
    return [row_of[key] for key in wanted]


def _keys(given: Labelled, times: Any) -> tuple[list[Any], list[Any]]:
    """In one form for both, so that 202401 finds the last day of that month."""
    own = given.moments
    try:
        wanted = read_moments(times, "x")
    except ValueError:
        return list(given.times), list(times)
    if isinstance(own, ValueError) or own.are_dates != wanted.are_dates:
        return list(given.times), list(times)
    if not own.are_dates:
        return own.keys.round(9).tolist(), wanted.keys.round(9).tolist()
    if (own.zone is None) != (wanted.zone is None):
        raise ValueError("the times of x and of covariates must both have a time zone, or neither")
    if len(own.keys) > 1 and _is_monthly(own) and _is_monthly(wanted):
        return own.shown.astype("M8[M]").tolist(), wanted.shown.astype("M8[M]").tolist()
    dtype = np.result_type(own.keys, wanted.keys)
    return own.keys.astype(dtype).tolist(), wanted.keys.astype(dtype).tolist()


def _is_monthly(moments: Moments) -> bool:
    return bool((np.diff(moments.shown) >= np.timedelta64(25, "D")).all()) and bool(
        np.diff(moments.shown.astype("M8[M]")).all()
    )


def _in_order(table: Tensor, names: tuple[Any, ...], known: tuple[Any, ...] | None) -> Tensor:
    is_nameless = known is not None and len(names) == len(known) == 1 and 0 in names + known
    if known is None or is_nameless:
        return table
    if set(names) != set(known):
        raise ValueError(
            f"the model was fitted with the covariates {listing(list(map(repr, known)))}, but is "
            f"given {listing(list(map(repr, names)))}"
        )
    return table[:, [names.index(name) for name in known]]
