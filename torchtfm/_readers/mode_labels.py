"""The order of a mode's labels, and those that look like two spellings of one."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchtfm._base.checks import listing
from torchtfm._base.text import folded
from torchtfm._base.warning import DataWarning, warn


def label_order(labels: list[Any], where: str) -> list[int]:
    keys = list(map(_natural, labels)) if all(isinstance(one, str) for one in labels) else labels
    try:
        return sorted(range(len(keys)), key=keys.__getitem__)
    except TypeError as error:
        raise ValueError(f"{where} mixes kinds of label: {error}") from None


def check_spellings(labels: list[Any], values: NDArray[Any], where: str) -> None:
    """Two spellings would split one series in two, each with gaps. `values` has a row a label."""
    for first, second in _alike(labels, str.strip):
        raise ValueError(
            f"{where} has {labels[first]!r} and {labels[second]!r}, which differ only in spaces; "
            "strip them"
        )
    pairs = [
        f"{labels[first]!a} and {labels[second]!a}"
        for first, second in _alike(labels, folded)
        if _as_seen(labels[first]) == _as_seen(labels[second])
        or not _coexist(values[first], values[second])
    ]
    if pairs:
        warn(
            DataWarning,
            f"{where} has labels that differ only in case, accents, spaces or Unicode form, and "
            f"are kept apart: {listing(pairs, 5)}; if a pair is one thing, spell it in one way",
        )


def _as_seen(label: str) -> str:
    visible = "".join(letter for letter in label if unicodedata.category(letter) != "Cf")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def _alike(labels: list[Any], key: Any) -> Iterator[tuple[int, int]]:
    observed: dict[str, int] = {}
    for row, label in enumerate(labels):
        if isinstance(label, str) and (first := observed.setdefault(key(label), row)) != row:
            yield first, row


def _coexist(first: NDArray[Any], second: NDArray[Any]) -> bool:
    """mW and MW are two things if they mostly have values side by side."""
    has_first, has_second = ~np.isnan(first), ~np.isnan(second)
    return bool(2 * (has_first & has_second).sum() > min(has_first.sum(), has_second.sum()))


def _natural(label: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,100})", label)
    return [int(part) if n % 2 else part for n, part in enumerate(parts)], label
