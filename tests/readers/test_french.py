import gzip
import io
import re
import zipfile

import pytest
import torch
from torch.testing import assert_close

import torchtfm as tfm

TEXT = """\
These returns are made up, for 2 sizes and 3 ratios.
Missing data are indicated by -99.99 or -999.


  Value Weighted Returns -- Monthly
,SMALL LoBM,ME1 BM2,SMALL HiBM,BIG LoBM,ME2 BM2,BIG HiBM
199911,    1.10,    1.20,    1.30,    2.10,    2.20,    2.30
199912,  -99.99, -314.00,    -999,  -99.98,    0.00,   12.50
200001,    0.50,   -0.25,    3.00,    4.00,    5.00,    6.00

  Value Weighted Returns -- Annual
,SMALL LoBM,ME1 BM2,SMALL HiBM,BIG LoBM,ME2 BM2,BIG HiBM
  1999,    7.00,    8.00,    9.00,   10.00,   11.00,   12.00

Copyright 2000
"""
NAN = torch.nan
MONTHLY = torch.tensor(
    [[1.1, 1.2, 1.3, 2.1, 2.2, 2.3], [NAN, -314, NAN, -99.98, 0, 12.5], [0.5, -0.25, 3, 4, 5, 6]],
    dtype=torch.float64,
).view(3, 2, 3)


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        path = tmp_path / "portfolios.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return tfm.read_french(path, *arguments, **options)

    return read


def zipped(**members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(f"{name}.CSV", text)
    return buffer.getvalue()


def each_line(change):
    return "\n".join(map(change, TEXT.splitlines()))


RESAVED = {
    "as published": TEXT.replace("\n", "\r\n"),
    "old Mac": TEXT.replace("\n", "\r"),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with tabs": TEXT.replace(",", "\t").encode("utf-16-le"),
    "Windows": TEXT.replace("Copyright", "©").encode("cp1252"),
    "decimal commas": re.sub(r"(\d)\.(\d)", r"\1,\2", TEXT.replace(",", ";")),
    "padded": each_line(lambda line: line + "," * (8 - line.count(","))),
    "quoted": each_line(lambda line: ",".join(f'"{cell}"' for cell in line.split(","))),
    "Date header": TEXT.replace("\n,", "\nDate,"),
    "blank rows": TEXT.replace("\n", "\n\n"),
    "dashed dates": re.sub(r"\n(\d{4})(\d\d)", r"\n\1-\2", TEXT),
    "zip": zipped(portfolios=TEXT),
}


@pytest.mark.parametrize("form", RESAVED)
def test_a_resaved_file_reads_like_a_clean_one(form, read):
    panel = read(RESAVED[form])
    assert_close(panel.values, MONTHLY, equal_nan=True, rtol=0, atol=0)
    assert (panel.times, panel.modes) == ((199911, 199912, 200001), ("ME", "BM"))
    assert panel.labels == (("ME1", "ME2"), ("BM1", "BM2", "BM3"))
    assert panel.title == "Value Weighted Returns -- Monthly"
    for table in (1, "annual"):
        assert read(RESAVED[form], table).values.tolist() == [[[7, 8, 9], [10, 11, 12]]]


def test_reordered_rows_and_columns_are_put_back(read):
    rows = [line.split(",") for line in TEXT.splitlines()[5:9]]
    text = "\n".join(",".join([row[0], *row[:0:-1]]) for row in [rows[0], *rows[:0:-1]])
    assert_close(read(text).values, MONTHLY, equal_nan=True)


def test_bins_below_the_lowest_come_first(read):
    small = "SMALL NegNI,SMALL ZeroNI,SMALL LoNI,ME1 NI2,SMALL HiNI"
    big = small.replace("SMALL", "BIG").replace("ME1", "ME2")
    panel = read(f",{big},{small}\n196307,5,6,7,8,9,0,1,2,3,4\n")
    assert panel.labels == (("ME1", "ME2"), ("NegNI", "ZeroNI", "NI1", "NI2", "NI3"))
    assert panel.values.flatten().tolist() == list(range(10))


def test_other_columns_make_one_mode(read):
    panel = read("A note.\n\n,Mkt-RF,SMB,RF\n20240102,1,2,3\n")
    assert (panel.labels, panel.values.tolist()) == ((("Mkt-RF", "SMB", "RF"),), [[1, 2, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of a date and numbers"),
        (TEXT.replace("12.50", "12.5%"), "line 8 has '12.5%'"),
        (TEXT.replace(",   12.50", ""), "line 8 has 5 values"),
        (TEXT.replace("199912", "199911"), "line 8 repeats the date"),
        (TEXT.replace("199912", "199913"), "line 8 starts with '199913'"),
        (TEXT.replace("199912", "12/01/99"), "not a date"),
        (TEXT.replace("199912", "1999"), "mixes the date"),
        (TEXT.replace("ME2 BM2", "ME1 BM2"), "appears twice"),
        ("199911,1,2\n", "no header"),
        (zipped(a=TEXT, b=TEXT), "must hold one CSV file"),
        (zipped(a=TEXT)[:-30], "damaged"),
        (gzip.compress(TEXT.encode(), mtime=0), "gzip"),
        (bytes(range(1, 256)) + b"\0\1", "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_what_could_be_misread_is_refused(content, message, read):
    with pytest.raises(ValueError, match=f"cannot read .*portfolios.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize("table", [2, "Returns", "Daily"])
def test_an_unclear_table_lists_the_choices(table, read):
    with pytest.raises(ValueError, match="0: Value .* Monthly; 1: Value .* Annual"):
        read(TEXT, table)


def test_the_size_limit_counts_the_unzipped_file(read):
    for content in (TEXT * 100, zipped(a=TEXT * 100)):
        with pytest.raises(ValueError, match="limit of 5000 bytes"):
            read(content, max_bytes=5000)
