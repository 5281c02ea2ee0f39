"""What labelled data's times give: the coming ones, the phase and the spacing. pandas judges."""

import dataclasses
import datetime
import zoneinfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchtfm as tfm
from helpers import METHODS, RULES, persistent, seeded, wave
from labelling import KINDS, labelled, months, times_of

BERLIN = "Europe/Berlin"
# The last steps of those with a zone cross a change of the clocks.
CALENDARS = {
    "month ends": ("2019-01-31", "ME", None),
    "month starts": ("2019-01-01", "MS", None),
    "last business days": ("2019-01-31", "BME", None),
    "first business days": ("2019-01-01", "BMS", None),
    "quarter ends": ("2010-03-31", "QE", None),
    "fiscal quarters": ("2010-02-01", "QS-FEB", None),
    "half-years": ("2001-06-30", "6ME", None),
    "year ends": ("1980-12-31", "YE", None),
    "weeks": ("2020-05-03", "W", None),
    "four weeks": ("2020-05-03", "4W", None),
    "days": ("2020-01-18", "D", None),
    "business days": ("2020-01-01", "B", None),
    "Sunday to Thursday": ("2020-01-01", pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu"), None),
    "opening hours": ("2020-01-02 09:00", "bh", None),
    "hours in autumn": ("2021-10-29 08:00", "h", BERLIN),
    "hours in spring": ("2021-03-26 07:00", "h", BERLIN),
    "40 minutes in autumn": ("2021-10-29 22:20", "40min", BERLIN),
    "days in autumn": ("2021-09-19", "D", BERLIN),
    "business days in spring": ("2021-01-14 16:00", "B", "America/New_York"),
    "month ends with a zone": ("2019-01-31", "ME", BERLIN),
    "milliseconds": ("2020-01-01", "250ms", None),
    "nanoseconds": ("2020-01-01", "250ns", None),
}


def calendar(name, count=48):
    start, frequency, zone = CALENDARS[name]
    return pd.DatetimeIndex(pd.date_range(start, periods=count, freq=frequency, tz=zone), freq=None)


def coming(times, horizon, kind="panel"):
    x = persistent(len(times), 3, slope=0.5, seed=0)
    return times_of(tfm.forecast(labelled(x, kind, times), tfm.hosvd(x, 1), horizon))


def panel_at(times):
    x = persistent(len(times), 3, slope=0.5, seed=0)
    return tfm.Panel(values=x, times=tuple(times), labels=(tuple("abc"),), modes=("shop",))


def following(times, horizon):
    panel = panel_at(times)
    return list(tfm.forecast(panel, tfm.hosvd(panel.values, 1), horizon).times)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", CALENDARS)
def test_coming_times_follow_the_calendar(name, kind):
    times = calendar(name)
    assert coming(times[:40], 8, kind) == list(times[40:])


@given(name=st.sampled_from(list(CALENDARS)), start=st.integers(0, 400), count=st.integers(30, 60))
def test_coming_times_from_any_start(name, start, count):
    times = calendar(name, start + count + 14)[start:]
    assert coming(times[:count], 14, "frame") == list(times[count:])


def written(name, pattern):
    return list(calendar(name).strftime(pattern))


@pytest.mark.parametrize(
    "times",
    [
        list(range(1980, 2028)),
        list(range(0, 240, 5)),
        [round(0.1 * n, 1) for n in range(48)],
        [2000 + n / 4 for n in range(48)],
        [float(text) for text in written("month ends", "%Y.%m")],
        [float(f"{2001 + n // 4}.{n % 4 + 1}") for n in range(48)],
        [int(text) for text in written("month ends", "%Y%m")],
        [int(text) for text in written("business days", "%Y%m%d")],
        written("month ends", "%Y-%m"),
        written("month ends", "%Y-%m-%d"),
        written("month ends", "%YM%m"),
        written("month ends", "%b %Y"),
        written("month ends", "%Y %B"),
        written("days", "%Y/%m/%d"),
        written("days", "%d %b %Y"),
        written("weeks", "%G-W%V"),
        written("opening hours", "%Y-%m-%dT%H:%M:%S"),
        [f"{2001 + n // 4}-Q{n % 4 + 1}" for n in range(48)],
        [f"{2001 + n // 2}-S{n % 2 + 1}" for n in range(48)],
        list(pd.period_range("2001Q2", periods=48, freq="Q-MAR")),
        list(pd.period_range("2001-01", periods=48, freq="M")),
        list(pd.period_range("2001-01-07", periods=48, freq="W")),
        list(pd.timedelta_range(0, periods=48, freq="90s")),
        list(calendar("month ends").date),
        list(calendar("days").to_numpy("M8[D]")),
        list(calendar("days in autumn").to_pydatetime()),
    ],
    ids=lambda times: repr(times[0]),
)
def test_coming_times_are_written_as_the_user_writes_them(times):
    found = following(times[:41], 7)
    assert (found, type(found[0])) == (times[41:], type(times[0]))


def test_a_pandas_frequency_is_trusted():
    days = pd.bdate_range("2020-11-02", periods=44, freq="C", holidays=["2020-11-26", "2020-12-29"])
    assert coming(days[:38], 6, "frame") == list(days[38:])


def test_times_that_cannot_be_read_are_counted_on():
    with pytest.warns(UserWarning, match="may be uneven.*'0 ago'"):
        assert following([f"{n} ago" for n in range(20)], 2) == ["+1", "+2"]


@pytest.mark.parametrize("name", ["month ends", "business days", "hours in autumn", "weeks"])
@pytest.mark.parametrize(("start", "count"), [(7, 30), (50, 1), (61, 2), (-9, 20)])
def test_the_phase_comes_from_the_times(name, start, count, tmp_path):
    x, times = persistent(90, 4, 3, slope=0.5, seed=0) + 3 * wave(90, 6, 4, 3), calendar(name, 90)
    tfm.save(tfm.hosvd(labelled(x[10:58], "frame", times[10:58]), 2, seasons=6), tmp_path / "m")
    model, rows = tfm.load(tmp_path / "m"), slice(10 + start, 10 + start + count)
    found = tfm.transform(labelled(x[rows], "panel", times[rows]), model)
    # After the clock goes back, a season's phase is one step behind the count of hours.
    hours = [getattr(time, "utcoffset", lambda: None)() for time in times]
    behind = [hour != hours[10] for hour in hours[rows]]
    bare = dataclasses.replace(model, _timeline=None)
    offsets = [(start + step - late) % 6 for step, late in enumerate(behind)]
    wanted = [
        tfm.transform(row[None], bare, offset=o) for row, o in zip(x[rows], offsets, strict=True)
    ]
    assert_close(found.values, torch.cat(wanted))
    assert_close(
        found.values, tfm.transform(x[rows], model, offset=start % 6 if start < 0 else start)
    )


def test_times_that_cannot_give_a_phase_are_refused():
    x = persistent(48, 3, slope=0.5, seed=0)
    model = tfm.hosvd(labelled(x, "frame"), 1, seasons=12)
    with pytest.raises(ValueError, match="times that are dates, but x starts at 0.*offset="):
        tfm.transform(labelled(x, "frame", pd.RangeIndex(48)), model)
    for name in ("days", "quarter ends"):
        with pytest.raises(ValueError, match="another frequency"):
            tfm.transform(labelled(x, "frame", calendar(name)), model)
    counted = tfm.transform(labelled(x, "panel", range(48)), model, offset=5)
    assert_close(counted.values, tfm.transform(x, model, offset=5))


def test_the_frequency_suggests_the_seasons():
    x = persistent(26, 6, 5, slope=0.3, seed=0) + 2 * wave(26, 12, 6, 5)
    assert tfm.fit_dynamics(x).seasons == ()
    assert tfm.fit_dynamics(labelled(x, "frame")).seasons == (12,)
    noise = persistent(60, 6, 5, slope=0.3, seed=1)
    assert tfm.fit_dynamics(labelled(noise, "frame")).seasons == ()


@pytest.mark.parametrize(
    "call",
    [
        lambda x: tfm.forecast(x, horizon=1),
        lambda x: tfm.backtest(x),
        lambda x: tfm.impute(x),
        lambda x: tfm.tipup(x, 1),
        lambda x: tfm.fit(x, "ratio"),
        lambda x: tfm.hosvd(x, 1, seasons=4),
        lambda x: tfm.rolling_factors(x, 1, window=45, method="topup"),
    ],
)
def test_what_counts_steps_warns_of_uneven_times(call, x):
    data = labelled(x[:48, :4, :3].cpu(), "frame", months(50).delete([9, 10]))
    with pytest.warns(UserWarning, match="uneven.*1 of 47 steps, first from 2001-11-30.*insert"):
        call(data)


@pytest.mark.filterwarnings("ignore:.*(converge|cycle|no factor)")
@pytest.mark.parametrize("name", [*METHODS, *RULES])
def test_a_warning_of_uneven_times_means_that_their_order_matters(name, recwarn):
    x = tfm.simulate(48, (6, 5), 1, generator=seeded()).x
    options = {"method": name, "rank": 1} if name in METHODS else {"rank": name}

    def evidence(data):
        model = tfm.fit(data, **options, generator=seeded())
        return (model.rank_estimate.spectra if model.rank_estimate else model.eigenvalues)[0]

    in_order = evidence(labelled(x, "frame", months(49).delete(9)))
    has_warned = any("uneven" in str(warning.message) for warning in recwarn)
    mixed = evidence(x[torch.randperm(48, generator=seeded())])
    if name not in ("bootstrap", "validation"):  # Whose draws are tied to the rows.
        assert has_warned == (not torch.allclose(in_order, mixed))
    else:
        assert not has_warned


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("name", CALENDARS)
def test_absent_periods_are_inserted_as_gaps(name, make):
    times, absent = calendar(name, 60), [3, 4, 17, 43, 58]
    kept = np.delete(np.arange(60), absent)[::-1]
    column = times[kept]
    if make is pl.DataFrame:
        column = pl.Series(column.tz_convert(None) if times.tz else column)
        if times.tz:
            column = column.dt.replace_time_zone("UTC").dt.convert_time_zone(str(times.tz))
    frame = make({"t": column, "v": kept.copy()})
    assert len(tfm.from_frame(frame, time="t", value="v").times) == 55
    panel = tfm.from_frame(frame, time="t", value="v", insert_times=True)
    assert list(panel.to_frame().index) == list(times)
    wanted = [np.nan if row in absent else row for row in range(60)]
    np.testing.assert_array_equal(panel.values[:, 0], wanted)


@pytest.mark.parametrize(
    ("times", "whole"),
    [
        ([2001, 2002, 2005], [2001, 2002, 2003, 2004, 2005]),
        ([201911, 201912, 202002], [201911, 201912, 202001, 202002]),
        (["2019-Q3", "2019-Q4", "2020-Q2"], ["2019-Q3", "2019-Q4", "2020-Q1", "2020-Q2"]),
        (["2019 Nov", "2020 Jan", "2020 Feb"], ["2019 Nov", "2019 Dec", "2020 Jan", "2020 Feb"]),
    ],
)
def test_inserted_times_are_written_like_the_others(times, whole):
    frame = pd.DataFrame({"t": times, "v": 1})
    assert list(tfm.from_frame(frame, time="t", value="v", insert_times=True).times) == whole


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([0.0, 1.0, 2.0, 3.0, 4.37], "one frequency, but"),
        ([0, 1, 2, 3, 10**12], "would make 1000000000001 times.*over the limit"),
    ],
)
def test_times_that_cannot_be_filled_in(times, message):
    with pytest.raises(ValueError, match=message):
        tfm.from_frame(pd.DataFrame({"t": times, "v": 1}), time="t", value="v", insert_times=True)


def test_the_repeated_hour_needs_its_zone():
    night = datetime.datetime(2021, 10, 30, 23, tzinfo=datetime.UTC)
    hours = [night + datetime.timedelta(hours=n) for n in range(-9, 3)]
    local = [hour.astimezone(zoneinfo.ZoneInfo(BERLIN)) for hour in hours]
    assert following(local, 1)[0].astimezone(datetime.UTC) - hours[-1] == hours[1] - hours[0]
    with pytest.raises(ValueError, match="two rows for the time 2021-10-31 02:00:00.*zone"):
        following([hour.replace(tzinfo=None, fold=0) for hour in local], 1)
