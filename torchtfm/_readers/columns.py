"""The columns of a long frame as NumPy arrays: pandas' directly, and others' through narwhals."""

from __future__ import annotations

import abc
import datetime
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.checks import listing
from torchtfm._base.extras import is_instance, require
from torchtfm._calendar.moments import has_nanoseconds


class Coded(NamedTuple):
    labels: list[Any]  # Each one once.
    codes: NDArray[Any]  # Each row's position among them.
    is_ordered: bool = False  # Whether the labels have an order of their own, and are in it.

    def reordered(self, order: list[int]) -> Coded:
        return Coded([self.labels[n] for n in order], np.argsort(order)[self.codes], True)


class _Level(NamedTuple):
    """Stands for a level of the index that has no name."""

    level: int


class Columns(abc.ABC):
    names: list[Any]
    index_names: list[Any]
    rows: range | NDArray[Any]  # Where each row stands in the user's frame, for messages.

    @abc.abstractmethod
    def coded(self, name: Hashable) -> Coded: ...

    @abc.abstractmethod
    def numbers(self, name: Hashable) -> NDArray[Any]: ...

    @abc.abstractmethod
    def cells(self, name: Hashable) -> tuple[list[Any] | None, bool]:
        """A column of text or other objects, with None for a gap; and whether it is categorical."""

    @abc.abstractmethod
    def _is_absent(self, name: Hashable) -> NDArray[np.bool_]: ...

    @abc.abstractmethod
    def _keep(self, rows: NDArray[Any]) -> None: ...

    def drop_blank_rows(self, names: list[Any]) -> None:
        """Those with nothing in these columns, as spreadsheets leave them."""
        if self._is_absent(names[0]).any():
            self.rows = np.flatnonzero(~np.all(list(map(self._is_absent, names)), axis=0))
            self._keep(self.rows)

    def _check_present(self, is_absent: NDArray[Any], name: Hashable) -> None:
        if is_absent.any():
            raise ValueError(
                f"{described(name)} has no label in row {self.rows[int(is_absent.argmax())]}; drop "
                "notes and totals, and if the label is NA, stop the file's reader from taking it "
                "for a gap"
            )

    def _not_numbers(self, name: Hashable, column: Any) -> TypeError:
        cells = zip(self.rows, column, strict=True)
        odd = (f", with {cell!r} in row {row}" for row, cell in cells if _is_words(cell))
        return TypeError(
            f"column {name!r} must hold numbers, but has dtype {column.dtype}{next(odd, '')}; "
            "convert it, or tell the file's reader of decimal commas, thousands separators and "
            "marks for gaps"
        )


class PandasColumns(Columns):
    """The levels of the index count as columns."""

    def __init__(self, frame: Any) -> None:
        self._frame, self.rows = frame, range(len(frame))
        levels = [_Level(n) if name is None else name for n, name in enumerate(frame.index.names)]
        is_row_count = levels == [_Level(0)] and is_instance(frame.index, "pandas", "RangeIndex")
        self.index_names = [] if is_row_count else levels
        self.names = [*frame.columns, *(name for name in levels if not isinstance(name, _Level))]

    def coded(self, name: Hashable) -> Coded:
        column = self._column(name)
        is_ordered = bool(getattr(column.dtype, "ordered", False))
        codes, labels = column.factorize(sort=is_ordered)
        self._check_present(codes < 0, name)
        if column.dtype == object and all(getattr(label, "tzinfo", None) for label in labels):
            return _by_instant(list(column), Coded(labels.tolist(), codes))
        return Coded(labels.tolist(), codes, is_ordered)

    def numbers(self, name: Hashable) -> NDArray[Any]:
        column = self._column(name)
        if column.dtype.kind not in "biuf" and "decimal" not in str(column.dtype):
            raise self._not_numbers(name, column)
        numbers: NDArray[Any] = column.to_numpy(np.float64, na_value=np.nan)
        return numbers

    def cells(self, name: Hashable) -> tuple[list[Any] | None, bool]:
        column = self._column(name)
        if column.dtype.kind != "O" and "string" not in str(column.dtype):
            return None, False
        cells = [None if gap else cell for gap, cell in zip(column.isna(), column, strict=True)]
        return cells, is_instance(column.dtype, "pandas", "CategoricalDtype")

    def _is_absent(self, name: Hashable) -> NDArray[np.bool_]:
        return np.asarray(self._column(name).isna())

    def _keep(self, rows: NDArray[Any]) -> None:
        self._frame = self._frame.iloc[rows]

    def _column(self, name: Hashable) -> Any:
        columns = list(self._frame.columns)
        if name not in self.index_names:
            _check_known(name, self.names)
        if columns.count(name) > 1:
            raise ValueError(f"frame has {columns.count(name)} columns named {name!r}; rename them")
        if name in columns:
            return self._frame.iloc[:, columns.index(name)]
        # pandas would take a position for a name, if a level had that name.
        nameless = self._frame.index.set_names([None] * len(self.index_names))
        return nameless.get_level_values(self.index_names.index(name))


class NarwhalsColumns(Columns):
    def __init__(self, frame: Any) -> None:
        self._narwhals = require("narwhals.stable.v2", "from_frame")
        self._frame = self._narwhals.from_native(frame, eager_only=True, pass_through=True)
        if not isinstance(self._frame, self._narwhals.DataFrame):
            raise TypeError(
                f"frame must be a pandas or polars DataFrame, but is a {type(frame).__name__}"
            )
        self.rows, self.names = range(len(self._frame)), list(self._frame.columns)
        self.index_names = []

    def coded(self, name: Hashable) -> Coded:
        narwhals, column = self._narwhals, self._column(name)
        self._check_present(self._is_absent(name), name)
        # As Python objects, times would lose their nanoseconds, and autumn's two 2:30s be equal.
        keys = column
        if column.dtype == narwhals.Datetime:
            keys = column.dt.timestamp("ns" if column.dtype.time_unit == "ns" else "us")
        elif column.dtype == narwhals.Duration:
            keys = column.dt.total_nanoseconds()
        elif column.dtype in (narwhals.Enum, narwhals.Categorical):
            keys = column.cast(narwhals.String)
        distinct = keys.unique(maintain_order=True).to_list()
        places = list(range(len(distinct)))
        codes = keys.replace_strict(distinct, places, return_dtype=narwhals.Int64).to_numpy()
        rows = np.empty(len(distinct), np.int64)
        rows[codes] = np.arange(len(codes))
        coded = Coded(self._labels(column[rows]), codes)
        if column.dtype != narwhals.Enum:
            return coded
        place = {label: n for n, label in enumerate(column.dtype.categories)}
        return coded.reordered(sorted(places, key=lambda n: place[coded.labels[n]]))

    def numbers(self, name: Hashable) -> NDArray[Any]:
        column = self._column(name)
        if not (column.dtype.is_numeric() or column.dtype == self._narwhals.Boolean):
            raise self._not_numbers(name, column)
        numbers: NDArray[Any] = column.cast(self._narwhals.Float64).to_numpy()
        return numbers

    def cells(self, name: Hashable) -> tuple[list[Any] | None, bool]:
        column = self._column(name)
        is_categorical = column.dtype in (self._narwhals.Enum, self._narwhals.Categorical)
        has_objects = is_categorical or column.dtype == self._narwhals.String
        return column.to_list() if has_objects else None, is_categorical

    def _is_absent(self, name: Hashable) -> NDArray[np.bool_]:
        column = self._column(name)
        absent = column.is_null() | column.is_nan() if column.dtype.is_float() else column.is_null()
        return np.asarray(absent.to_numpy())

    def _keep(self, rows: NDArray[Any]) -> None:
        self._frame = self._frame[rows]

    def _labels(self, column: Any) -> list[Any]:
        if (
            getattr(column.dtype, "time_unit", "") == "ns"
            and column.dtype == self._narwhals.Datetime
        ):
            dates = column.dt.timestamp("ns").to_numpy().astype("M8[ns]")
            if has_nanoseconds(dates):
                return list(dates)
        if column.dtype == self._narwhals.Duration and column.dtype.time_unit == "ns":
            counts = column.dt.total_nanoseconds().to_numpy()
            if (counts % 1000).any():
                return list(counts.astype("m8[ns]"))
        return list(column.to_list())

    def _column(self, name: Hashable) -> Any:
        _check_known(name, self.names)
        return self._frame.get_column(name)


def _by_instant(cells: list[Any], merged: Coded) -> Coded:
    """Within one zone Python takes autumn's two 2:30s to be equal, and so does pandas' hashing."""
    if not any(isinstance(cell, datetime.datetime) and cell.fold for cell in cells):
        return merged
    instants = np.array([cell.astimezone(datetime.UTC).replace(tzinfo=None) for cell in cells])
    _, rows, codes = np.unique(instants, return_index=True, return_inverse=True)
    return Coded([cells[row] for row in rows], codes)


def columns_of(frame: Any) -> Columns:
    is_pandas = is_instance(frame, "pandas", "DataFrame")
    return PandasColumns(frame) if is_pandas else NarwhalsColumns(frame)


def described(name: Hashable) -> str:
    return "the index" if isinstance(name, _Level) else f"column {name!r}"


def _check_known(name: Hashable, names: list[Any]) -> None:
    if name not in names:
        is_unsplit = len(names) == 1 and any(mark in str(names[0]) for mark in ";\t|")
        hint = "; the file was read with the wrong separator" if is_unsplit else ""
        raise ValueError(
            f"frame has no column {name!r}; it has [{listing(list(map(repr, names)), 40)}]{hint}"
        )


def _is_words(cell: object) -> bool:
    if not isinstance(cell, str):
        return False
    try:
        float(cell)
    except ValueError:
        return True
    return False
