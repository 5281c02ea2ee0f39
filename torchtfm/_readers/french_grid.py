"""Infers the grid of portfolios from the column names of one of French's tables."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

_NUMBERED = re.compile(r"([a-z][a-z/]*?)(\d+)", re.IGNORECASE)
_NAMED = re.compile(r"(neg|zero|lo|hi)([a-z][a-z/]*)", re.IGNORECASE)
_HIGHEST = 0  # Stands for the last bin until the number of bins is known.
_BELOW = {-2: "Neg", -1: "Zero"}  # Firms that a sort sets apart, before its lowest bin.
_NUMBER_OF = {"neg": -2, "zero": -1, "lo": 1, "hi": _HIGHEST}


class Grid(NamedTuple):
    modes: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]
    columns: list[int]  # The column of each cell, in row-major order.


def infer_grid(names: Sequence[str]) -> Grid:
    """Names such as "SMALL LoBM" and "ME1 BM2" make a grid. Any others make a single mode."""
    parsed = [[_bin(word) for word in re.split(r"[\s_.]+", name)] for name in names]
    portfolios = [[b for b in bins if b] for bins in parsed if len(bins) > 1 and all(bins)]
    if len(portfolios) <= len(names) / 2:
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"the column {repeated!r} appears twice")
        return Grid(("series",), (tuple(names),), list(range(len(names))))
    for name, bins in zip(names, parsed, strict=True):
        if len(bins) != len(portfolios[0]) or not all(bins):
            raise ValueError(f"the column {name!r} is not a portfolio like the others; remove it")

    modes, positions = zip(*map(_sort, zip(*portfolios, strict=True)), strict=True)
    cells = list(zip(*positions, strict=True))
    column_of = {cell: column for column, cell in enumerate(cells)}
    if len(column_of) < len(cells):
        repeated = next(names[n] for n, cell in enumerate(cells) if column_of[cell] != n)
        raise ValueError(f"the portfolio {repeated!r} appears twice")
    ranges = [[n for n in _BELOW if n in used] + [*range(1, max(used) + 1)] for used in positions]
    columns = []
    for cell in itertools.product(*ranges):
        if cell not in column_of:
            absent = " ".join(map(_label, modes, cell))
            raise ValueError(f"the grid of portfolios lacks the column {absent}")
        columns.append(column_of[cell])
    labels = tuple(
        tuple(_label(mode, n) for n in numbers) for mode, numbers in zip(modes, ranges, strict=True)
    )
    return Grid(modes, labels, columns)


def _label(sort: str, number: int) -> str:
    return f"{_BELOW[number]}{sort}" if number < 0 else f"{sort}{number}"


def _bin(word: str) -> tuple[str, int] | None:
    """The sort and the bin that a word names."""
    if word.upper() in ("SMALL", "BIG"):
        return "ME", 1 if word.upper() == "SMALL" else _HIGHEST
    if (match := _NUMBERED.fullmatch(word)) and 0 < int(match[2][:4]) < 1000:
        return match[1].upper(), int(match[2])
    if match := _NAMED.fullmatch(word):
        return match[2].upper(), _NUMBER_OF[match[1].lower()]
    return None


def _sort(bins: Sequence[tuple[str, int]]) -> tuple[str, list[int]]:
    """One sort's name, and each column's bin in it."""
    numbers = [number for _, number in bins]
    top = max(numbers)
    # In two-way sorts by 2 and 3, the highest bin is only ever "Hi", and so has no number.
    # Otherwise the highest numbered bin is short of columns by just those that say "Hi".
    if numbers.count(top) + numbers.count(_HIGHEST) != numbers.count(1):
        top += 1
    name = next((name for name, number in bins if number > 1), bins[0][0])
    return name, [number or top for number in numbers]
