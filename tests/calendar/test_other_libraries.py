"""Times as Arrow, cftime, pandas' offsets and users' files give them. Each library judges."""

import datetime
import itertools
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import xarray as xr
from torch.testing import assert_close

import torchtfm as tfm
from helpers import persistent, wave
from made_up import panel


def wide(index):
    return pd.DataFrame(persistent(len(index), 3, slope=0.5, seed=0).numpy(), index)


def ahead(index, horizon=3):
    frame = wide(index)
    return tfm.forecast(frame, tfm.hosvd(frame, 1), horizon).index


def stripped(index):
    return pd.DatetimeIndex(index, freq=None)


def assert_in_phase(frame, model, rows):
    whole = tfm.transform(frame, model)
    pd.testing.assert_frame_equal(tfm.transform(frame.iloc[rows], model), whole.iloc[rows])


def values_by_time(table, time="t"):
    return tfm.from_frame(table, time=time, value="v").values.flatten().tolist()


@pytest.mark.parametrize(
    ("times", "kind"),
    [
        (pd.date_range("2021", periods=43), pa.timestamp("ns")),
        (pd.date_range("2021", periods=43, freq="h"), pa.timestamp("s")),
        (pd.date_range("2021", periods=43, tz="UTC"), pa.timestamp("ms", "UTC")),
        (pd.date_range("2021-02-16", periods=43, tz="CET"), pa.timestamp("us", "CET")),
        (pd.date_range("2021", periods=43, freq="ME").date, pa.date32()),
        (pd.date_range("2021", periods=43, freq="B").date, pa.date64()),
        (pd.timedelta_range(0, periods=43, freq="250ns"), pa.duration("ns")),
        (pd.period_range("2021-01", periods=43, freq="M").astype(str), pa.string()),
        (range(1980, 2023), pa.int32()),
    ],
    ids=lambda value: str(value) if isinstance(value, pa.DataType) else "",
)
def test_an_arrow_backed_index_is_continued_in_its_type(times, kind):
    index = pd.Index(list(times), pd.ArrowDtype(kind), name="t")
    pd.testing.assert_index_equal(ahead(index[:40]), index[40:])
    frame = wide(index[:40])
    table = tfm.predict(frame, tfm.hosvd(frame, 1), 3).to_frame()
    assert list(table["t"].unique()) == list(index[40:])
    long = pd.DataFrame({"t": index, "v": range(43)})[::-1]
    assert values_by_time(long) == [*range(43)]


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_an_arrow_table_in_each_unit(unit):
    for kind in (pa.timestamp(unit), pa.timestamp(unit, "Asia/Tokyo"), pa.duration(unit)):
        assert values_by_time(pa.table({"t": pa.array([3, 1, 2], kind), "v": [3, 1, 2]})) == [
            1,
            2,
            3,
        ]


def test_a_csv_file_as_arrow_reads_it():
    text = b"t,k,v\n2021-01-01 11:00:00,a,2\n2021-01-01 10:00:00,a,1\n"
    table = pyarrow.csv.read_csv(pa.BufferReader(text))
    found = tfm.from_frame(table, time="t", modes="k", value="v")
    assert [time.hour for time in found.times] == [10, 11]


@pytest.mark.parametrize(
    ("start", "zone", "frequency", "wanted"),
    [
        ("2021-07-27", "America/Santiago", "D", "2021-09-05 01:00-03:00"),
        ("2021-02-16 02:30", "Europe/Berlin", "D", "2021-03-28 03:30+02:00"),
        ("2021-09-21 02:30", "Europe/Berlin", "D", "2021-10-31 02:30+02:00"),
        ("2020-11-29", "America/Santiago", "W", "2021-09-05 01:00-03:00"),
        ("2020-06-01", "America/Asuncion", "MS", "2023-10-01 01:00-03:00"),
    ],
)
def test_a_horizon_across_an_hour_that_is_skipped_or_repeated(start, zone, frequency, wanted):
    naive = pd.date_range(start, periods=43, freq=frequency)
    index = pd.date_range(start, periods=40, freq=frequency, tz=zone)
    for given in (index, stripped(index)):
        found = ahead(given)
        assert found[0].isoformat(" ", "minutes") == wanted
        assert list(found[1:].tz_localize(None)) == list(naive[41:])


def test_a_history_with_a_skipped_midnight_is_even():
    days = pd.date_range("2021-07-28", periods=50)
    index = days.tz_localize("America/Santiago", nonexistent="shift_forward")
    for length in (40, 47):  # The first ends on that day.
        assert list(ahead(index[:length])) == list(index[length : length + 3])


def test_a_repeated_hour_among_python_datetimes():
    hours = pd.date_range("2022-10-29 22:00", periods=6, freq="h", tz="UTC")
    local = [hour.astimezone(zoneinfo.ZoneInfo("Europe/Paris")) for hour in hours.to_pydatetime()]
    table = pd.DataFrame({"t": pd.Series(local, dtype=object), "v": range(6)})[::-1]
    assert values_by_time(table) == [*range(6)]
    assert list(tfm.from_frame(table, time="t", value="v").to_frame().index) == list(hours)


@pytest.mark.parametrize("step", ["250ns", "1500ns", "90s"])
def test_durations(step, tmp_path):
    index = pd.timedelta_range("0s", periods=43, freq=step)
    assert list(ahead(index[:40])) == list(index[40:])
    tfm.save(tfm.hosvd(wide(index).T.set_axis(range(3)).iloc[:, :4], 1), tmp_path / "labels")
    assert tfm.load(tmp_path / "labels").labels == (tuple(index[:4]),)
    frame = wide(index)
    model = tfm.hosvd(frame, 1, seasons=5)
    assert_in_phase(frame, model, np.s_[4:])
    table = pl.DataFrame({"t": index.to_numpy("m8[ns]"), "v": range(43)})[::-1]
    assert values_by_time(table) == [*range(43)]


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian", "standard"])
@pytest.mark.parametrize(
    ("start", "frequency"),
    [("2000-01-01", "MS"), ("0001-01-01", "ME"), ("2000-01-20", "D"), ("2004-02-19", "6h")],
)
def test_cftime_keeps_the_phase_and_is_continued(calendar, start, frequency, tmp_path):
    times = xr.date_range(start, periods=46, freq=frequency, calendar=calendar, use_cftime=True)
    values = persistent(40, 4, slope=0.5, seed=0) + 3 * wave(40, 12, 4)
    array = xr.DataArray(values.numpy().T, {"month": times[:40]}, ["k", "month"])
    tfm.save(tfm.hosvd(array, 1, seasons=12), tmp_path / "model")
    model = tfm.load(tmp_path / "model")
    whole = tfm.transform(array, model)
    for rows in (slice(3, None), slice(13, 14)):
        np.testing.assert_allclose(tfm.transform(array[:, rows], model), whole[rows])
    coming = tfm.forecast(array, model, 6).get_index("month")
    assert isinstance(coming, xr.CFTimeIndex)
    assert list(coming) == list(times[40:])


def test_cftime_in_the_middles_of_months():
    starts = xr.date_range("2001", periods=44, freq="MS", calendar="noleap", use_cftime=True)
    times = [start + (end - start) / 2 for start, end in itertools.pairwise(starts)]
    assert list(ahead(xr.CFTimeIndex(times[:36]), 7)) == times[36:]


def test_ordered_categories_that_rise_are_read():
    times = [f"d_{number}" for number in range(1, 24)]
    assert list(ahead(pd.CategoricalIndex(times[:20], times[:20], ordered=True))) == times[20:]


def test_cftime_in_a_file_and_among_covariates(tmp_path):
    times = xr.date_range("2000-02-01", periods=64, calendar="360_day", use_cftime=True)
    heat = xr.DataArray(np.random.default_rng(0).normal(size=64), {"time": times})
    x = xr.DataArray(persistent(64, 4, 3, slope=0.5, seed=0), dims=["time", "a", "b"]) + 9 * heat
    found = tfm.forecast(x[:60], horizon=4, covariates={"heat": heat[::-1]})
    assert abs(found - x[60:]).mean() < 0.4 * abs(x[60:]).mean()
    tfm.save(tfm.main_effects(x, 1), tmp_path / "effects")
    assert tfm.load(tmp_path / "effects").times == tuple(times)


@pytest.mark.parametrize("start", ["2019-01-01", "2020-02-12"])
@pytest.mark.parametrize("length", [20, 37, 120])
@pytest.mark.parametrize(
    "frequency",
    [
        "SMS",
        "SME",
        "SMS-10",
        "SME-20",
        "WOM-3FRI",
        "WOM-1MON",
        "3WOM-3FRI",
        pd.offsets.LastWeekOfMonth(weekday=3),
        "bh",
        "2B",
        "3B",
        "2W",
    ],
)
def test_a_frequency_that_was_stripped_is_found_again(frequency, length, start):
    times = pd.date_range(start, periods=length + 30, freq=frequency)
    assert list(ahead(stripped(times[:length]), 30)) == list(times[length:])


MONTHS = pd.date_range("2018-01-01", periods=60, freq="MS")


@pytest.mark.parametrize(
    "times",
    [
        pd.DatetimeIndex([month + pd.Timedelta(days=n) for month in MONTHS for n in (0, 10, 20)]),
        pd.DatetimeIndex([month + pd.Timedelta(days=n) for month in MONTHS for n in (13, 27)]),
        pd.DatetimeIndex([pd.bdate_range(month, periods=3)[-1] for month in MONTHS]),
        pd.DatetimeIndex([pd.offsets.BDay().rollforward(m.replace(day=15)) for m in MONTHS]),
        pd.DatetimeIndex([pd.offsets.BDay().rollback(m.replace(day=25)) for m in MONTHS]),
        MONTHS + pd.to_timedelta(MONTHS.days_in_month / 2, "D"),
        pd.date_range("2019-01-01 09:30", periods=60, freq="SMS", tz="Europe/Berlin"),
    ],
    ids=[
        "dekads",
        "14 and 28",
        "third business day",
        "15 or next",
        "25 or before",
        "middle",
        "with a zone",
    ],
)
def test_other_days_of_the_month(times):
    assert list(ahead(stripped(times[:40]), 20)) == list(times[40:60])


@pytest.mark.parametrize(("frequency", "days", "step"), [("W-FRI", 3, 7), ("MS", 14, 30)])
def test_one_stray_time_makes_no_finer_pattern(frequency, days, step):
    times = pd.date_range("2019", periods=40, freq=frequency)
    with pytest.warns(tfm.DataWarning, match="uneven"):
        found = ahead(times.union([times[9] + pd.Timedelta(days=days)]))
    assert (found[1] - found[0]).days == pytest.approx(step, abs=1)


def test_half_months_are_forecast_filled_in_and_keep_their_phase():
    times = pd.date_range("2019-01-01", periods=124, freq="SMS")
    y = panel(100 + 30 * (times.day == 1), stripped(times), 4, 2)
    found = tfm.forecast(y[:120], horizon=4)
    assert list(found.index) == list(times[120:])
    assert abs(found / y[120:] - 1).to_numpy().mean() < 0.05
    model = tfm.hosvd(y, 1, seasons=2)
    assert_in_phase(y, model, np.s_[7:8])
    table = pd.DataFrame({"t": times, "v": 1}).drop([3, 50])
    assert tfm.from_frame(table, time="t", value="v", insert_times=True).times == tuple(times)


@pytest.mark.parametrize("spelling", ["d_{}", "t{}", "Week {}", "T{:03}", "day-{}", "FY20{:02}"])
def test_numbered_times(spelling):
    times = [spelling.format(number) for number in range(1, 44)]
    frame = wide(times[:40])
    model = tfm.hosvd(frame.sort_index(), 1, seasons=7)  # As text, so d_10 follows d_1.
    assert_close(model.cycles, tfm.hosvd(frame.to_numpy(), 1, seasons=7).cycles)
    assert list(tfm.forecast(frame, model, 3).index) == times[40:]
    assert_in_phase(frame, model, np.s_[9:])
    table = pd.DataFrame({"t": times, "v": range(43)}).drop(4).sort_values("t")
    assert tfm.from_frame(table, time="t", value="v", insert_times=True).times == tuple(times)


@pytest.mark.parametrize(
    "times",
    [["W51", "W52", "W1", "W2"], ["t-1", "t-2"], ["Jan 1", "Jan 2"], ["d_1", "w_2"], ["lag1"]],
    ids=str,
)
def test_numbers_that_may_not_count_forwards_are_refused(times):
    with pytest.raises(ValueError, match="ambiguous"):
        values_by_time(pd.DataFrame({"t": times, "v": 1}))


@pytest.mark.parametrize(
    ("parts", "months"),
    [
        (["March", "January", "February"], [1, 2, 3]),
        (["DEC", "APR", "sept"], [4, 9, 12]),
        (["Q3", "Q1", "Q2"], [1, 4, 7]),
        (["W10", "W2", "W6"], [1, 2, 3]),
    ],
)
def test_a_part_of_the_year_is_read_whatever_its_column_is_called(parts, months):
    table = pd.DataFrame({"year": 2020, "Period of sale": parts, "v": 1})
    found = tfm.from_frame(table, time=["Period of sale", "year"], value="v")
    assert [time.month for time in found.times] == months
    assert isinstance(found.times[0], datetime.date)
