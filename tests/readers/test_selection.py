"""A `Panel` is sliced as xarray slices the same data."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchtfm as tfm

DAYS = pd.date_range("2023-12-20", periods=60)
LABELS = {"shop": ("b", "a", "c"), "size": (10, 2)}


def panel_at(times):
    values = torch.arange(6.0 * len(times)).view(-1, 3, 2)
    return tfm.Panel(
        values=values, times=tuple(times), labels=(*LABELS.values(),), modes=(*LABELS,)
    )


PANEL = panel_at(DAYS)


@pytest.mark.parametrize(
    "key",
    [
        np.s_[:-12],
        np.s_[5:40:7, 1],
        np.s_[:, [2, 0]],
        np.s_[..., 0],
        np.s_[DAYS.day_of_week < 5],
        np.s_[np.array([3, 9]), :2],
    ],
    ids=range(6),
)
def test_by_position(key):
    xr.testing.assert_identical(
        PANEL[key].to_xarray(), PANEL.to_xarray()[key].reset_coords(drop=True)
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"time": "2024-01"},
        {"time": slice(None, "2023")},
        {"time": slice("2023-12-25", "2024-01"), "shop": "a"},
        {"time": slice(DAYS[3], DAYS[9]), "size": [2]},
        {"time": slice(datetime.datetime(2024, 2, 1), None), "size": 2},
        {"time": DAYS[[4, 8]], "shop": ["c", "b"]},
    ],
    ids=str,
)
def test_by_label(keys):
    xr.testing.assert_identical(
        PANEL.sel(**keys).to_xarray(), PANEL.to_xarray().sel(keys, drop=True)
    )


@pytest.mark.parametrize(
    ("times", "key", "rows"),
    [
        (DAYS, "2024-W01", range(12, 19)),
        (DAYS, slice(None, datetime.date(2023, 12, 22)), range(3)),
        (DAYS, slice(2024, None), range(12, 60)),
        (DAYS, pd.Period("2023Q4"), range(12)),
        (pd.date_range("2024", periods=60, freq="h", tz="CET"), "2024-01-02", range(24, 48)),
        (pd.date_range("2024", periods=9, freq="h", tz="CET"), "2024-01-01 02:00Z", [3]),
        (pd.period_range("2023-11", periods=9, freq="M"), "2024-Q1", range(2, 5)),
        ([202311, 202312, 202401], slice(None, "2023"), range(2)),
        (range(1990, 2000), slice(1985, 1992), range(3)),
        ([f"d_{n}" for n in range(1, 13)], slice("d_9", "d_99"), range(8, 12)),
        (["dawn", "noon", "dusk"], slice("noon", None), [1, 2]),
    ],
)
def test_times_of_each_kind(times, key, rows):
    assert panel_at(times).sel(time=key).times == tuple(times[row] for row in rows)


def test_brackets_take_labels_and_keep_time_and_a_mode():
    one = PANEL["2024-01-01", "a", 1]
    assert (one.times, one.modes, one.labels) == ((DAYS[12],), ("size",), ((2,),))
    assert one.values.tolist() == [[PANEL.values[12, 1, 1]]]
    assert PANEL[:, "a":].labels[0] == ("a", "c")
    assert PANEL[3:].values.data_ptr() == PANEL.values[3].data_ptr()


@pytest.mark.parametrize(
    ("select", "message"),
    [
        (lambda: PANEL.sel(size=1), "names 1, but mode 'size' has the labels 10, 2"),
        (lambda: PANEL.sel(store="a"), "but got 'store'"),
        (lambda: PANEL.sel(time=slice(5, 9)), "the times are dates, but 5"),
        (lambda: PANEL["2030"], "selects nothing of time"),
        (lambda: panel_at(range(1990, 2000))[1992:1995], "integers in brackets are positions"),
        (lambda: PANEL[3:"2024"], "mixes a position and a label"),
        (lambda: PANEL[:, ["a", 1]], "twice"),
        (lambda: PANEL[60], "has 60 rows"),
        (lambda: PANEL[0, 0, 0, 0], "2 modes"),
        (lambda: list(PANEL), "not iterable"),
    ],
)
def test_a_bad_selection_names_its_cause(select, message):
    with pytest.raises((ValueError, TypeError, IndexError), match=message):
        select()


def test_a_part_keeps_the_covariates_that_its_forecast_needs():
    table = PANEL.to_frame(long=True)
    table["price"] = np.random.default_rng(0).normal(size=len(table))
    table["value"] = 50 - 9 * table["price"] + np.random.default_rng(1).normal(size=len(table))
    whole = tfm.from_frame(table, time="time", modes=[*LABELS], value="value", covariates="price")
    part = whole.sel(shop=["c", "a"], size=2)
    assert (tfm.forecast(part[:-6], horizon=6).values - part[-6:].values).abs().mean() < 2
