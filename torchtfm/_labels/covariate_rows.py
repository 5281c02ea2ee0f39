"""Finds the rows of a labelled covariate by their times."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.checks import listing
from torchtfm._calendar.moments import Moments, read_moments
from torchtfm._labels.labelled import Labelled

ABSENT = -1


def rows_at(given: Labelled, times: Any) -> list[int]:
    """`ABSENT` for a time that it lacks."""
    if not len(times):
        return []
    own, wanted = _keys(given, times)
    row_of = {key: row for row, key in enumerate(own)}
    return [row_of.get(key, ABSENT) for key in wanted]


def gaps_where_absent(values: Tensor, rows: list[int]) -> Tensor:
    """These rows of the values, with NaN for each that is `ABSENT`."""
    return torch.cat([values, torch.full_like(values[:1], torch.nan)])[rows]


def check_present(given: Labelled, times: Any, rows: list[int]) -> list[int]:
    if absent := [times[place] for place, row in enumerate(rows) if row == ABSENT]:
        raise ValueError(
            "covariates are matched by time, and must reach from the start of x to the end of any "
            f"horizon, but the times of {given.name} lack {listing(absent, 3)}; they run from "
            f"{given.times[0]} to {given.times[-1]}"
        )
    return rows


def _keys(given: Labelled, times: Any) -> tuple[list[Any], list[Any]]:
    """In one form for both, so that 202401 finds the last day of that month."""
    own = given.moments
    try:
        wanted = read_moments(times, "x")
    except ValueError:
        return list(given.times), list(times)
    if isinstance(own, ValueError) or own.are_dates != wanted.are_dates:
        return list(given.times), list(times)
    if (own.elapsed is None) != (wanted.elapsed is None) and not _is_monthly(own):
        return list(given.times), list(times)
    if not own.are_dates:
        return own.keys.round(9).tolist(), wanted.keys.round(9).tolist()
    if (own.zone is None) != (wanted.zone is None):
        raise ValueError(
            f"the times of x and of {given.name} must both have a time zone, or neither"
        )
    if len(own.keys) > 1 and _is_monthly(own) and _is_monthly(wanted):
        return own.shown.astype("M8[M]").tolist(), wanted.shown.astype("M8[M]").tolist()
    dtype = np.result_type(own.keys, wanted.keys)
    return own.keys.astype(dtype).tolist(), wanted.keys.astype(dtype).tolist()


def _is_monthly(moments: Moments) -> bool:
    return bool((np.diff(moments.shown) >= np.timedelta64(25, "D")).all()) and bool(
        np.diff(moments.shown.astype("M8[M]")).all()
    )
