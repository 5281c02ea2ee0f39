"""Puts the times of a long frame in order."""

import datetime
import itertools
from collections.abc import Sequence
from typing import Any

from torchtfm._calendar.digits import read_digits, whole_numbers
from torchtfm._calendar.numbered import read_numbered
from torchtfm._calendar.text import check_one_frequency, read_text


def time_order(labels: Sequence[Any], where: str) -> list[int]:
    """The positions of distinct times, earliest first."""
    keys = _keys(labels, where)
    try:
        order = sorted(range(len(keys)), key=keys.__getitem__)
    except TypeError as error:
        raise ValueError(f"the times in {where} cannot be ordered: {error}") from None
    for earlier, later in itertools.pairwise(order):
        if keys[earlier] == keys[later]:
            raise ValueError(
                f"{where} spells one time in two ways, or is finer than the microseconds that are "
                f"read from text: {labels[earlier]!r} and {labels[later]!r}"
            )
    return order


def _keys(labels: Sequence[Any], where: str) -> Sequence[Any]:
    if numbers := whole_numbers(labels):
        read_digits(numbers, labels, where)
        return numbers
    if numbered := read_numbered(labels, where):
        return _keys(numbered.digits, where)
    if all(isinstance(label, str) for label in labels):
        return [reading.key for reading in read_text(labels, where)]
    if all(isinstance(label, datetime.datetime) and label.tzinfo for label in labels):
        # Within one zone Python compares what the clocks show, which autumn repeats.
        return [label.astimezone(datetime.UTC) for label in labels]
    check_one_frequency([getattr(label, "freqstr", "") for label in labels], labels, where)
    return labels
