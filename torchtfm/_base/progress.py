"""A progress bar that costs nothing until the work has proved long."""

from __future__ import annotations

import sys
import time
from typing import Any

_PATIENCE_SECONDS = 2.0


class Progress:
    """`show` is True or False, or None for long work at a terminal."""

    def __init__(
        self, show: bool | None, label: str = "", unit: str = "passes", total: int | None = None
    ) -> None:
        self._show, self._label, self._unit, self._total = show, label, unit, total
        self._due = time.monotonic() + (0 if show else _PATIENCE_SECONDS)
        self._done = 0.0
        self._bar: Any = None

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, amount: float) -> None:
        self._done += amount
        if self._bar is not None:
            self._bar.update(amount)
        elif self._show is not False and time.monotonic() >= self._due:
            self._open()

    def _open(self) -> None:
        from tqdm import tqdm

        self._bar = tqdm(
            desc=self._label,
            total=self._total,
            initial=self._done,
            unit=f" {self._unit}",
            bar_format=None if self._total else "{desc}: {n:.1f}{unit} [{elapsed}]",
            disable=not (self._show or (sys.stderr and sys.stderr.isatty())),
            leave=bool(self._show),
        )
