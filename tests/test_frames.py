import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchtfm as tfm


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])
def read(request):
    def read(t, a=None, v=None, **more):
        columns = {"t": t, "a": a or ["x"] * len(t), "v": v or list(range(len(t))), **more}
        return tfm.from_frame(request.param(columns), time="t", modes=["a", *more], value="v")

    return read


def test_rows_are_sorted_and_absent_ones_are_nan(read):
    panel = read([2, 1, 1, 2], ["z10", "z9", "z10", "z9"], [1.0, 2.0, 3.0, None], b=[5, 5, 4, 4])
    assert (panel.times, panel.labels) == ((1, 2), (("z9", "z10"), (4, 5)))
    nan = np.nan
    np.testing.assert_array_equal(panel.values, [[[nan, 2], [3, nan]], [[nan, nan], [nan, 1]]])


@pytest.mark.parametrize(
    "times",
    [
        ["9", "10", "100"],
        ["2019-Q4", "2020-Q1", "2020-Q2"],
        ["2020-9", "2020-10", "2021-1"],
        ["2020-01-09", "2020-1-10", "2020-02-01"],
        ["2020-01-01T09:00+00:00", "2020-01-01T08:00-02:00", "2020-01-01T11:00+00:00"],
        [datetime.date(2020, month, 1) for month in (1, 2, 11)],
        [-1.5, 0.0, 2.0],
    ],
)
def test_time_order(times, read):
    panel = read([times[2], times[0], times[1]])
    assert (panel.times, panel.values.flatten().tolist()) == (tuple(times), [1, 2, 0])


def test_labels_stay_text(read):
    assert read([1] * 4, ["007", "7", "NA", "=1+1"]).labels == (("007", "7", "=1+1", "NA"),)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": [1, 2, 1]}, "rows 0 and 2 are duplicates, both for t=1, a='x'"),
        ({"t": ["01/02/2020", "02/01/2020"]}, "'01/02/2020' in column 't' is ambiguous"),
        ({"t": ["2020", "2020-Q1", "2020-01"]}, "mixes frequencies: years such as '2020'"),
        ({"t": [2020, 202001]}, "mixes frequencies"),
        ({"t": ["2020-1", "2020-01"]}, "one time in two ways"),
        ({"t": [1, 2], "a": ["x", None]}, "column 'a' has no label in row 1"),
        ({"t": [1, 2], "v": ["1,5", "2"]}, "column 'v' must hold numbers"),
        ({"t": [1, 2], "a": ["x", "x "]}, "differ only in spaces"),
        ({"t": []}, "no rows"),
        ({name: list(range(3000)) for name in "tab"}, r"\(3000, 3000, 3000\).*over the limit"),
    ],
)
def test_refusals(columns, message, read):
    with pytest.raises((ValueError, TypeError), match=message):
        read(**columns)


def test_pandas_categories_periods_and_index():
    frame = pd.DataFrame(
        {
            "t": pd.PeriodIndex(["2020Q2", "2020Q1", "2020Q1"], freq="Q"),
            "size": pd.Categorical(["big", "small", "big"], ["small", "mid", "big"], ordered=True),
            "v": pd.array([1, None, 3], "Int64"),
        },
        index=[7, 7, 0],
    )
    before = frame.copy()
    panel = tfm.from_frame(frame, time="t", modes="size", value="v")
    assert panel.labels == (("small", "big"),)
    np.testing.assert_array_equal(panel.values, [[np.nan, 3], [np.nan, 1]])
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(ValueError, match="no column 'date'; it has"):
        tfm.from_frame(frame, time="date", modes="size", value="v")
