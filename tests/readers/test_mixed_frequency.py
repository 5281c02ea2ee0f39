"""Months, quarters and years in one panel."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm

PERIODS = {
    "ip": pd.period_range("2021-02", "2023-10", freq="M"),
    "gdp": pd.period_range("2021Q1", "2023Q4", freq="Q"),
    "debt": pd.period_range("2021", "2023", freq="Y"),
}
MONTHS = pd.period_range("2021-02", "2023-12", freq="M")


def by_kind(month, quarter, year="%Y"):
    return lambda time: time.strftime({"M": month, "Q": quarter, "Y": year}[time.freqstr[0]])


SPELLINGS = {
    "periods": lambda time: time,
    "text": by_kind("%Y-%m", "%Y-Q%q"),
    "Eurostat": by_kind("%YM%m", "%YQ%q"),
    "names": by_kind("%b %Y", "Q%q %Y"),
    "digits": by_kind("%Y%m", "%YQ%q"),
    "first days": lambda time: time.start_time,
    "first days as text": lambda time: str(time.start_time.date()),
    "last days": lambda time: time.end_time.date(),
    "both": lambda time: (time.end_time if time.freqstr == "M" else time.start_time).date(),
}


def table_of(spell, names=PERIODS):
    rows = [(spell(t), name, float(n)) for name in names for n, t in enumerate(PERIODS[name])]
    return pd.DataFrame(rows, columns=["t", "series", "v"]).sample(frac=1, random_state=0)


def read(table, **options):
    options = {"time": "t", "modes": "series", "value": "v", "mixed_frequency": True} | options
    return tfm.from_frame(table, **options)


def wanted():
    values = torch.full((35, 3), torch.nan, dtype=torch.float64)
    values[10::12, 0], values[1::3, 1], values[:33, 2] = map(torch.arange, (3, 12, 33))
    return values


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_value_stands_in_the_last_month_of_its_period(name):
    table = table_of(SPELLINGS[name])
    for frame in [table] if name == "periods" else [table, pl.DataFrame(table.to_dict("list"))]:
        panel = read(frame)
        assert panel.labels == (("debt", "gdp", "ip"),)
        assert panel.times == tuple(map(SPELLINGS[name], MONTHS))
        assert_close(panel.values, wanted(), equal_nan=True)


@pytest.mark.parametrize("name", ["text", "first days"])
def test_each_frequency_may_have_its_own_column(name):
    wide = table_of(SPELLINGS[name]).pivot(index="t", columns="series", values="v")
    panel = read(wide, time=None, modes=(), value=["debt", "gdp", "ip"])
    assert_close(panel.values, wanted(), equal_nan=True)


@pytest.mark.parametrize("name", ["periods", "text", "first days", "last days"])
def test_the_finest_kind_makes_the_times(name):
    panel = read(table_of(SPELLINGS[name], ["gdp", "debt"]))
    assert panel.times == tuple(map(SPELLINGS[name], PERIODS["gdp"]))
    assert_close(panel.values, wanted()[1::3, :2], equal_nan=True)
    assert read(table_of(SPELLINGS[name], ["debt"])).times == (
        *map(SPELLINGS[name], PERIODS["debt"]),
    )


def test_an_empty_row_reaches_to_its_quarter_and_a_named_month_is_not_moved():
    times = ["2024-01", "2024-04", "2024-07", "2024-Q1", "2024-Q4"]
    panel = read(pd.DataFrame({"t": times, "series": list("aaabb"), "v": [1, 2, 3, 4, np.nan]}))
    assert (panel.times[0], panel.times[-1]) == ("2024-01", "2024-12")
    assert (~panel.values.isnan()).nonzero().tolist() == [[0, 0], [2, 1], [3, 0], [6, 0]]


def test_fiscal_quarters_stay_where_they_end():
    ends = pd.date_range("2023-01-31", periods=4, freq="3ME")
    months = pd.date_range("2023-01-01", periods=10, freq="MS")
    for own, rest in [(ends, months), (ends.to_period("Q-JAN"), months.to_period("M"))]:
        table = pd.DataFrame({"t": [*own, *rest], "series": ["a"] * 4 + ["b"] * 10, "v": 1.0})
        assert (~read(table).values[:, 0].isnan()).nonzero()[:, 0].tolist() == [0, 3, 6, 9]


def test_the_refusal_names_the_way():
    with pytest.raises(ValueError, match=r"mixes frequencies.*mixed_frequency=True"):
        read(table_of(SPELLINGS["text"]), mixed_frequency=False)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2024-01", "2024-Q2"], {}, "series='a' has two frequencies, at '2024-01' and '2024-Q2'"),
        (["2024-01-01", "2024-01-08"], {}, "two values in one month"),
        (["2024-Q1", "2024Q1"], {}, "two values in one month"),
        (["2024-01", "2024-01"], {}, "are duplicates"),
        (["2024-01", "01/02/2024"], {}, "ambiguous"),
        ([1, 2], {}, "is no year, quarter, month or date"),
        ([datetime.date(2024, 1, 1), datetime.date(224, 1, 1)], {}, "check those"),
        (["2024-01", "2025-02"], {"max_cells": 5}, "over the limit of 5"),
        (["2024-01", "2024-02"], {"value": "empty"}, "no value in any row"),
        (["2024-01", "2024-02"], {"covariates": "empty"}, "list them in value"),
        (["2024-01", "2024-02"], {"mixed_frequency": "Q"}, "True or False"),
    ],
)
def test_what_cannot_be_placed_is_refused(times, options, message):
    table = pd.DataFrame({"t": times, "series": "a", "v": 1.0, "empty": np.nan})
    with pytest.raises((TypeError, ValueError), match=message):
        read(table, **options)


def test_the_oecds_file(real_data):
    table = pd.read_csv(real_data / "oecd_UNEMP.csv").query("SUBJECT == 'TOT'")
    options = {"time": "TIME", "modes": ["LOCATION", "FREQUENCY"], "value": "Value"}
    wide = read(table, **options).to_frame()["AUS"]
    given = table.query("LOCATION == 'AUS'").set_index("TIME")["Value"]
    assert wide.loc["2010-12"].tolist() == given[["2010", "2010-12", "2010-Q4"]].tolist()
