"""Users' text, and tables for a terminal."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence

_QUOTES = dict.fromkeys(map(ord, "\u2018\u2019\u02bc`\u00b4"), "'")
_UNSEEN = ("Cf", "Cc", "Zs", "Zl", "Zp")


def aligned(rows: list[list[str]], left: Collection[int] = (0,)) -> list[str]:
    """A line for each row. Columns keep to the right, except those in `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.ljust if column in left else str.rjust for column in range(len(widths))]
    return [
        "  ".join(pad(cell, n) for pad, cell, n in zip(pads, row, widths, strict=True)).rstrip()
        for row in rows
    ]


def printable(label: object) -> str:
    """A label's line breaks and escape codes are shown, and not obeyed."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(label))


def folded(label: str) -> str:
    """Without what people and programs spell in several ways."""
    if label.isascii() and label.isprintable():
        return label.lower().replace(" ", "")
    letters = unicodedata.normalize("NFKD", label.translate(_QUOTES).casefold())
    kinds = zip(letters, map(unicodedata.category, letters), strict=True)
    return "".join(
        "-" if kind == "Pd" else letter
        for letter, kind in kinds
        if kind not in _UNSEEN and not "\u0300" <= letter <= "\u036f"
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """In Markdown."""
    return f"### {title}\n\n" + "\n".join(map(table_row, [header, ["---"] * len(header), *rows]))


def table_row(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"
