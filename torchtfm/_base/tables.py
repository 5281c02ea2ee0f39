"""Reports that print as tables in a terminal, and show as HTML in a notebook."""

import abc
import html
from collections.abc import Iterator
from typing import NamedTuple

from torchtfm._base.text import aligned


class Table(NamedTuple):
    title: str
    rows: list[list[str]]  # The first is the header.
    is_numeric: bool = False  # Or else its last column keeps to the left, as text does.


def leading_title(name: str, shown: int, count: int) -> str:
    return f"{name}: the {shown} largest of {count}" if count > shown else name


class Report(abc.ABC):
    @abc.abstractmethod
    def _heading(self) -> str: ...

    @abc.abstractmethod
    def _tables(self) -> Iterator[Table]: ...

    def __repr__(self) -> str:
        blocks = [self._heading()]
        for title, rows, is_numeric in self._tables():
            lines = aligned(rows, left=(0,) if is_numeric else (0, len(rows[0]) - 1))
            blocks.append("\n".join([title, *(f"  {line}" for line in lines)]))
        return "\n\n".join(blocks)

    def _repr_html_(self) -> str:
        def element(tag: str, text: str) -> str:
            # The classes keep a notebook from taking a label's dollars for a formula.
            marks = 'class="tex2jax_ignore mathjax_ignore" style="text-align: left"'
            return f"<{tag} {marks}>{html.escape(text)}</{tag}>"

        def row(tag: str, cells: list[str]) -> str:
            return f"<tr>{''.join(element(tag, cell) for cell in cells)}</tr>"

        parts = [element("p", line) for line in self._heading().splitlines()]
        for title, (header, *rows), _ in self._tables():
            body = [element("caption", title), row("th", header), *(row("td", r) for r in rows)]
            parts.append(f"<table>{''.join(body)}</table>")
        return "\n".join(parts)
