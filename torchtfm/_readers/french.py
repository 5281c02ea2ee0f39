"""Reads the CSV files of Kenneth R. French's data library."""

from __future__ import annotations

import csv
import dataclasses
import datetime
import io
import math
import os
import re
from collections.abc import Iterator

import numpy as np
import torch

from torchtfm._base.checks import check_int
from torchtfm._readers.french_grid import infer_grid
from torchtfm._readers.panel import Panel
from torchtfm._readers.text import read_text

_MISSING_CODES = (-99.99, -999.0)
_MISSING_WORDS = frozenset({"", "na", "nan", "n/a", "#n/a", "null"})
_DATE = re.compile(r"(\d{4}|\d{6}|\d{8})(?:[.,]0+)?|(\d{4})([-/])(\d\d)(?:\3(\d\d))?", re.ASCII)
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_LOOKS_NUMERIC = re.compile(r"[-+\u2212(]?[.,]?\d[\d.,:/eE+\-%) ]*")

_Row = tuple[int, list[str]]  # The line number and the cells.


@dataclasses.dataclass
class _Table:
    title: str
    header: _Row | None
    rows: list[_Row]


def read_french(
    path: str | os.PathLike[str], table: int | str = 0, *, max_bytes: int = 128 << 20
) -> Panel:
    """One table of a CSV file, or a zip of one, from Kenneth R. French's data library.

    Portfolios sorted two or three ways become that many modes, in the header's order: size first.
    Any other table has one mode. The codes -99.99 and -999 become NaN. Times are integers, such as
    196307, as in the file.

    Args:
        path: The file.
        table: The table's number, from 0, or its title, or a part of it that no other title has.
        max_bytes: A larger file, once unzipped, is refused before it is read.

    Returns:
        A `Panel`, in float64.

    Example:
        >>> with open("factors.csv", "w") as file:
        ...     print(",Mkt-RF,SMB", "202401,0.7,-5.1", "202402,5.1,-0.2", sep="\\n", file=file)
        >>> tfm.read_french("factors.csv").times
        (202401, 202402)
    """
    max_bytes = check_int(max_bytes, "max_bytes", 1)
    if not isinstance(table, str):
        table = check_int(table, "table", 0)
    try:
        text = read_text(path, max_bytes)
        delimiter = _delimiter(text)
        return _to_panel(_select(_tables(_rows(text, delimiter)), table), delimiter)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error}") from None


def _delimiter(text: str) -> str:
    """The one in the lines that start with a digit. Commas lose, as they may be decimal marks."""
    lines = re.findall(r'(?:^|[\r\n])[ \t",;|]{0,20}\d[^\r\n]{0,200}', text[: 1 << 20])
    return next(
        (d for d in ";\t|" if 2 * sum(d in line.strip() for line in lines) > len(lines)), ","
    )


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """Line by line, so that a stray quote in the prose cannot swallow a table."""
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        cells = line.split(delimiter)
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        yield number, [cell.strip() for cell in cells]


def _is_data(cells: list[str]) -> bool:
    """By the look of the row, so that one with a bad date is an error and not a new title."""
    filled = [cell for cell in cells if cell]
    if _DATE.fullmatch(filled[0]) and len(cells) > 1:
        return True
    numeric = sum(bool(_LOOKS_NUMERIC.fullmatch(cell)) for cell in filled)
    return len(filled) > 1 and 2 * numeric >= len(filled)


def _tables(rows: Iterator[_Row]) -> Iterator[_Table]:
    current: _Table | None = None
    paragraphs: list[list[_Row]] = [[]]  # The text since the last row of data.
    for number, cells in rows:
        if not any(cells):
            paragraphs.append([])
        elif not _is_data(cells):
            paragraphs[-1].append((number, cells))
        else:
            if current is None or any(paragraphs):
                following = _new_table([lines for lines in paragraphs if lines], current is None)
                if current is None:
                    current = following
                elif following.header:  # A mere note among the rows does not end their table.
                    yield current
                    current = following
            paragraphs = [[]]
            current.rows.append((number, cells))
    if current is not None:
        yield current


def _new_table(paragraphs: list[list[_Row]], is_first: bool) -> _Table:
    if not paragraphs or (sum(map(bool, paragraphs[-1][-1][1])) < 2 and paragraphs[-1][-1][1][0]):
        return _Table("", None, [])
    *above, header = paragraphs[-1]
    if not above and len(paragraphs) > 1:
        above = paragraphs[-2]
        # The notes at the top of a file are sentences, and no table's title.
        if is_first and any(_joined(cells).endswith(".") for _, cells in above):
            above = []
    return _Table(" ".join(_joined(cells) for _, cells in above), header, [])


def _joined(cells: list[str]) -> str:
    return " ".join(", ".join(filter(None, cells)).split())


def _select(tables: Iterator[_Table], wanted: int | str) -> _Table:
    titles: list[str] = []
    matches: list[_Table] = []
    key = " ".join(str(wanted).split()).casefold()
    for number, table in enumerate(tables):
        if number == wanted:
            return table
        titles.append(table.title)
        if isinstance(wanted, str) and key in table.title.casefold():
            matches.append(table)
    matches = [table for table in matches if table.title.casefold() == key] or matches
    if len(matches) == 1:
        return matches[0]
    if not titles:
        raise ValueError("it has no rows of a date and numbers; French's CSV files are expected")
    choices = "; ".join(f"{n}: {title[:70] or '(no title)'}" for n, title in enumerate(titles[:30]))
    raise ValueError(f"table={wanted!r} matches {len(matches)} tables. They are {choices}")


def _to_panel(table: _Table, delimiter: str) -> Panel:
    if table.header is None:
        raise ValueError(f"the table at line {table.rows[0][0]} has no header above it")
    header = table.header[1]
    margin = min(next(n for n, cell in enumerate(cells) if cell) for _, cells in table.rows)
    width = max(n for n, cell in enumerate(header) if cell) + 1
    names = [" ".join(name.split()) for name in header[margin + 1 : width]]
    if not names or not all(names):
        raise ValueError(f"the header at line {table.header[0]} has a column with no name")
    grid = infer_grid(names)

    rows = [(number, cells[margin:]) for number, cells in table.rows]
    has_commas = _has_decimal_commas(rows, delimiter)
    by_time: dict[int, list[float]] = {}
    first = _date(rows[0][1][0], rows[0][0])
    for number, cells in rows:
        time = _date(cells[0], number)
        if time in by_time:
            raise ValueError(f"line {number} repeats the date {cells[0]}")
        if len(str(time)) != len(str(first)):
            raise ValueError(f"line {number} mixes the date {time} with dates like {first}")
        if len(cells) <= len(names) or any(cells[len(names) + 1 :]):
            raise ValueError(
                f"line {number} has {len(cells) - 1} values, but the header at line "
                f"{table.header[0]} names {len(names)}"
            )
        by_time[time] = [_value(cells[1 + c], number, has_commas) for c in grid.columns]
    times = tuple(sorted(by_time))
    values = np.array([by_time[time] for time in times]).reshape(-1, *map(len, grid.labels))
    return Panel(
        values=torch.from_numpy(values),
        times=times,
        labels=grid.labels,
        modes=grid.modes,
        title=table.title,
    )


def _has_decimal_commas(rows: list[_Row], delimiter: str) -> bool:
    cells = [cell for _, row in rows for cell in row[1:]]
    with_commas = [cell for cell in cells if "," in cell]
    if not with_commas or any("." in cell for cell in cells):
        return False
    if delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for c in with_commas):
        raise ValueError(f"in {with_commas[0]!r} the comma may mark decimals or thousands")
    return True


def _date(cell: str, line: int) -> int:
    if match := _DATE.fullmatch(cell):
        digits = match[1] or f"{match[2]}{match[4]}{match[5] or ''}"
        try:
            datetime.date(int(digits[:4]), int(digits[4:6] or 1), int(digits[6:] or 1))
        except ValueError:
            pass
        else:
            return int(digits)
    raise ValueError(f"line {line} starts with {cell!r}, not a date as YYYY, YYYYMM or YYYYMMDD")


def _value(cell: str, line: int, has_decimal_commas: bool) -> float:
    text = (cell.replace(",", ".") if has_decimal_commas else cell).replace("\u2212", "-")
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return math.nan if value in _MISSING_CODES else value
    if cell.lower() in _MISSING_WORDS:
        return math.nan
    raise ValueError(f"line {line} has {cell!r}, which is not a plain number")
