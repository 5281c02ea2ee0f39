import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchtfm as tfm


@pytest.fixture(params=[pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])
def make(request):
    return request.param


@pytest.fixture
def read(make):
    def read(t, a=None, v=None, **more):
        columns = {"t": t, "a": a or ["x"] * len(t), "v": v or list(range(len(t))), **more}
        return tfm.from_frame(make(columns), time="t", modes=["a", *more], value="v")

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
        ["2019.11.30", "2019.12.01", "2020.01.15"],
        ["2019_9_30", "2019_10_1", "2020_1_5"],
        ["2019 Nov", "2019 Dec", "2020 Feb"],
        ["2019-SEPT", "2019-october", "2020-April"],
        ["Nov 2019", "Dec 2019", "Apr 2020"],
        ["30 Nov 2019", "4 Dec 2019", "1 Apr 2020"],
        ["Nov 30, 2019", "Dec 4, 2019", "Apr 1, 2020"],
        ["30NOV2019", "04DEC2019", "01APR2020"],
        ["2019-S1", "2019-S2", "2020-S1"],
        ["H2 2019", "H1 2020", "H2 2020"],
        ["Q4 2019", "Q1 2020", "Q3 2020"],
        ["2019M9", "2019M10", "2020M1"],
        ["2019-W9", "2019-W10", "2020-W1"],
        ["2019年9月", "2019年10月", "2020年1月"],
        ["2019/12/31 09:00", "2019/12/31 23:00", "2020/01/01 00:00"],
        ["2019-12-31 9:00", "2019-12-31 10:00", "2020-01-01 0:00"],
        ["2019-12-31 12:30 AM", "2019-12-31 9:00 AM", "2019-12-31 1:00 PM"],
        ["2019-12-31 23:00", "2019-12-31 24:00", "2020-01-01 00:30"],
        ["2021-10-31 02:40+02:00", "2021-10-31 02:20+01:00", "2021-10-31 02:00Z"],
        [20191231, 20200101, 20200103],
        ["2019.12.31 9.00", "2019.12.31 9.05.30", "2019.12.31 10.00"],
        ["2019W017", "2019W021", "2020W011"],
        ["999999999999999999", "1600000000000000000", "1600000000000000250"],
    ],
)
def test_time_order(times, read):
    panel = read([times[2], times[0], times[1]])
    assert (panel.times, panel.values.flatten().tolist()) == (tuple(times), [1, 2, 0])


@pytest.mark.parametrize(
    "times",
    [
        ["102019", "112019", "122019", "012020", "022020"],
        [102019, 112019, 122019, 12020, 22020],
        [102019.0, 112019.0, 122019.0, 12020.0],
        ["20198", "20199", "201910", "201911", "201912", "20201"],
        [20199, 201910, 201952, 20201, 20202],
        ["2019930", "2019101", "20191010", "2019111"],
        ["30122019", "31122019", "01012020"],
        [12302019, 12312019, 1012020],
        [20193012, 20193112, 20200101, 20200201, 20200102],
        ["201912319", "2019123110", "202001010"],
        ["1119", "1219", "0120", "0220"],
        ["301219", "311219", "010120", "020120"],
        ["2019-30-01", "2019-31-01", "2019-01-02"],
        ["2019/13/01", "2019/01/02"],
        ["2019.31.01 09:00", "2019.01.02 09:00"],
        ["12/2019", "01/2020"],
        ["19-12-31", "20-01-01"],
        ["Dec-19", "Jan-20"],
        ["2019.09", "2019.1", "2019.11"],
        ["2019-12-31 09:00 CST", "2019-12-31 10:00 CST"],
    ],
    ids=lambda times: repr(times[0]),
)
def test_times_whose_order_would_be_a_guess_are_refused(times, read):
    with pytest.raises(ValueError, match="in column 't' (is|are) ambiguous"):
        read(times)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe"])
@pytest.mark.parametrize("step", ["1h", "40min", "250ns"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_stamps_keep_their_true_order_when_the_clocks_go_back(library, step, zone):
    change = pd.Timestamp("2021-10-31 01:00" if "Berlin" in zone else "2021-04-03 15:00")
    counts = np.array([6, 2, 4, 0, 5, 1, 3])
    utc = pd.DatetimeIndex([change + (n - 3) * pd.Timedelta(step) for n in counts]).as_unit("ns")
    frame = pd.DataFrame({"t": utc.tz_localize("UTC").tz_convert(zone), "v": counts})
    if library == "polars":
        stamps = pl.Series(utc.to_numpy()).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
        frame = pl.DataFrame({"t": stamps, "v": counts})
    assert tfm.from_frame(frame, time="t", value="v").values.flatten().tolist() == [*range(7)]


@pytest.mark.parametrize(
    ("columns", "first"),
    [
        ({"year": [2019, 2019, 2020], "month": [9, 12, 1]}, datetime.date(2019, 9, 1)),
        ({"Month": ["Sep", "Dec", "Jan"], "Year": [2019, 2019, 2020]}, datetime.date(2019, 9, 1)),
        ({"yr": [2019, 2019, 2020], "qtr": ["Q2", "Q4", "Q1"]}, datetime.date(2019, 4, 1)),
        ({"year": [2019, 2019, 2020], "week": [9, 10, 1]}, datetime.date(2019, 2, 25)),
        ({"day": [9, 10, 1], "month": [1, 1, 2], "year": [2020] * 3}, datetime.date(2020, 1, 9)),
        (
            {"date": ["2020-01-09", "2020-01-09", "2020-01-10"], "hour": [9, 10, 0]},
            datetime.datetime(2020, 1, 9, 9),
        ),
        ({"wave": [1, 1, 2], "visit": [9, 10, 1]}, (1, 9)),
    ],
)
def test_a_time_in_several_columns(columns, first, make):
    frame = make({name: column[::-1] for name, column in {**columns, "v": [0, 1, 2]}.items()})
    panel = tfm.from_frame(frame, time=list(columns), value="v")
    assert (panel.times[0], panel.values.flatten().tolist()) == (first, [0, 1, 2])


def test_parts_of_a_time_in_an_order_that_cannot_be_meant(make):
    frame = make({"periode": [4, 1], "jaar": [2019, 2020], "v": [0, 1]})
    with pytest.raises(ValueError, match="ambiguous; list the year first"):
        tfm.from_frame(frame, time=["periode", "jaar"], value="v")


def test_several_value_columns_make_a_last_mode(make):
    frame = make({"t": [2, 1, 1], "land": ["A", "B", "A"], "out": [1, 2, 3], "in": [0.5, None, 6]})
    panel = tfm.from_frame(frame, time="t", modes="land", value=["out", "in"])
    assert (panel.modes, panel.labels) == (("land", "variable"), (("A", "B"), ("out", "in")))
    nan = np.nan
    np.testing.assert_array_equal(panel.values, [[[3, 6], [2, nan]], [[1, 0.5], [nan, nan]]])


def test_columns_named_by_integers_and_times_in_the_index():
    frame = pd.DataFrame([[7, "y", 1.5], [5, "x", 2.5], [5, "y", 3.5], [7, "x", 4.5]])
    for table, time in [(frame, 0), (frame.set_index(0), None), (frame.set_index([1, 0]), None)]:
        panel = tfm.from_frame(table, time=time, modes=1, value=2)
        assert (panel.times, panel.modes) == ((5, 7), (1,))
        assert panel.values.tolist() == [[2.5, 3.5], [4.5, 1.5]]
    with pytest.raises(ValueError, match="no index of times"):
        tfm.from_frame(frame, modes=1, value=2)


@pytest.mark.parametrize(
    ("early", "late"),
    [
        ("Mal\u00e9", "Male\u0301"),
        ("Mal\u00e9", "Male"),
        ("Leeds", "LEEDS"),
        ("San Jose", "San\u00a0Jose"),
        ("San Jose", "San  Jose"),
        ("St John's", "St John\u2019s"),
        ("15-24", "15\u201324"),
        ("Oslo", "\ufeffOslo"),
    ],
)
def test_two_spellings_of_a_label_are_pointed_out(early, late, read):
    with pytest.warns(UserWarning, match="column 'a' has labels that differ only in"):
        assert set(read([1, 2, 3, 4], [early, early, late, late]).labels[0]) == {early, late}


def test_alike_labels_that_are_seen_together_are_two_things(read):
    assert read([1, 1, 2, 2], ["mW", "MW"] * 2).labels == (("MW", "mW"),)


def test_a_panel_goes_back_to_frames_and_arrays(read):
    days = [datetime.date(2020, 1, day) for day in (2, 1, 1, 2)]
    panel = read(days, ["y", "x", "y", "x"], [1.0, 2.0, 3.0, 4.0], b=[5, 5, 4, 4])
    wide, long, array = panel.to_frame(), panel.to_frame(long=True), panel.to_xarray()
    assert wide.loc["2020-01-02", ("y", 5)] == array.sel(time="2020-01-02", a="y", b=5) == 1
    assert (wide.columns.names, array.dims) == (["a", "b"], ("time", "a", "b"))
    again = tfm.from_frame(long, time="time", modes=["a", "b"], value="value")
    for values in (again.values, array, wide.to_numpy().reshape(2, 2, 2)):
        np.testing.assert_array_equal(values, panel.values)
    wide.iloc[:], array[:] = 0, 0
    assert panel.values.nansum() == 10


def test_blank_rows_are_skipped_but_counted(read):
    panel = read([202002, None, 202001, None], ["x", None, "x", None], [2.0, None, 1.0, None])
    assert (panel.times, panel.values.tolist()) == ((202001, 202002), [[1], [2]])
    with pytest.raises(ValueError, match="rows 0 and 2 are duplicates"):
        read([1, None, 1], ["x", None, "x"], [2.0, None, 1.0])
    with pytest.raises(ValueError, match="column 't' has no label in row 2"):
        read([1, None, None], ["x", None, "Total"], [2.0, None, 2.0])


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
        ({"t": [1, 2], "v": ["2", "1,5"]}, "column 'v' must hold numbers.*'1,5' in row 1"),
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


def test_a_mistyped_year_is_named_or_refused_before_times_are_inserted():
    def read(times):
        table = pd.DataFrame({"t": times, "shop": "a", "v": 1.0})
        return tfm.from_frame(table, time="t", modes="shop", value="v", insert_times=True)

    days = list(pd.date_range("2021-01-01", periods=200).astype(str))
    with pytest.raises(ValueError, match="between 2023 and 20210"):
        read([*range(2000, 2021), 20210, 2022, 2023])
    with pytest.raises(ValueError, match="and '2201-04-11'"):
        read([*days, "2201-04-11"])
    with pytest.warns(tfm.DataWarning, match="'2012-04-11' and '2021-01-01'; is one.*mistyped"):
        read([*days, "2012-04-11"])
