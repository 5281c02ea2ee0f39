"""The result of `news`."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchtfm._base.axes import title_of
from torchtfm._base.checks import check_share
from torchtfm._base.extras import require
from torchtfm._base.indexes import label_index
from torchtfm._base.naming import default_modes
from torchtfm._base.tables import Report, Table, leading_title
from torchtfm._base.text import printable
from torchtfm._forecast.layout import Layout

_COLUMNS = "actual", "expected", "weight", "impact"
_SHOWN = 8
_SHOWN_LEVEL = 0.9


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class News(Report):
    """Why the estimate of a cell moved: `before + revision + impacts.sum() = after`.

    All are in the target's units. It prints as tables, and `plot.news` draws it.

    Attributes:
        target: The cell, by its labels or else its places, time first.
        before: Its estimate from the old vintage.
        revision: The move that is due to changes in the values that the old vintage had.
        after: Its estimate from the new vintage.
        deviation: The standard deviation of its error then, which is 0 once it is published.
        impacts: Like the new vintage: the move that is due to each release, and 0 elsewhere.
        revisions: Likewise for each revised value. They add up to `revision`.

    Example:
        >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
        >>> story = tfm.news(new[:-1], new, tfm.state_space(new, 1), (200, 0, 4))
        >>> story.revision, story.impacts.shape
        (0.0, torch.Size([200, 6, 5]))
    """

    target: tuple[Any, ...]
    before: float
    revision: float
    after: float
    deviation: float
    impacts: Any
    revisions: Any
    _cells: Tensor  # (releases, 1 + K): their places.
    _releases: Tensor  # (releases, 4): the columns of `to_frame`.
    _shape: tuple[int, ...]
    _names: tuple[Any, ...] | None = None  # Of the time and the modes.
    _labels: tuple[Any, ...] | None = None

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The band around `after`.

        Args:
            level: The probability that the target falls within it.

        Returns:
            `(low, high)`.

        Example:
            >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
            >>> story = tfm.news(new[:-1], new, tfm.state_space(new, 1), (200, 0, 4))
            >>> low, high = story.interval(0.9)
            >>> low < story.after < high
            True
        """
        score = -statistics.NormalDist().inv_cdf((1 - check_share(level, "level")) / 2)
        return self.after - score * self.deviation, self.after + score * self.deviation

    def by_mode(self, mode: Any) -> dict[Any, float]:
        """The impacts, summed for each row of a mode.

        Args:
            mode: Its name or number, or "time".

        Returns:
            By label, the sum for each row that has a release.

        Example:
            >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
            >>> story = tfm.news(new[:-1], new, tfm.state_space(new, 1), (200, 0, 4))
            >>> list(story.by_mode(1)), list(story.by_mode("time"))
            ([0, 1, 2, 3, 4], [199])
        """
        return self._sums(self._layout.axis(mode, "by_mode"))

    def to_frame(self) -> Any:
        """A long pandas frame, with a row for each release.

        Returns:
            The time, the modes, the "actual" value, the one "expected" from the revised old
            vintage, the "weight" on their difference, and the "impact". A name that the data use
            too gets "news " in front.

        Example:
            >>> new = tfm.simulate(200, (6, 5), 1, noise="independent").x
            >>> story = tfm.news(new[:-1], new, tfm.state_space(new, 1), (200, 0, 4))
            >>> list(story.to_frame())
            ['time', 'mode 0', 'mode 1', 'actual', 'expected', 'weight', 'impact']
        """
        (names, labels, _), (cells, numbers) = self._layout, self._arrays()
        keys = {n: label_index(own)[at] for n, own, at in zip(names, labels, cells.T, strict=True)}
        titles = (f"news {name}" if name in keys else name for name in _COLUMNS)
        columns = dict(zip(titles, numbers.T.copy(), strict=True))
        return require("pandas", "to_frame").DataFrame(keys | columns)

    @property
    def _layout(self) -> Layout:
        names = self._names or ("time", *default_modes(len(self._shape) - 1))
        return Layout(names, self._labels or tuple(map(range, self._shape)))

    def _arrays(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return self._cells.numpy(force=True), self._releases.numpy(force=True)

    def _sums(self, axis: int) -> dict[Any, float]:
        (cells, numbers), labels = self._arrays(), self._layout.labels[axis]
        sums = np.bincount(cells[:, axis], numbers[:, -1])
        return {labels[row]: float(sums[row]) for row in np.unique(cells[:, axis]).tolist()}

    def _largest(self, count: int) -> list[tuple[tuple[Any, ...], list[float]]]:
        """The labels and the numbers of the releases with the most impact."""
        (cells, numbers), labels = self._arrays(), self._layout.labels
        order = np.argsort(-abs(numbers[:, -1]), kind="stable")[:count]
        named = (tuple(own[n] for own, n in zip(labels, cells[i], strict=True)) for i in order)
        return list(zip(named, numbers[order].tolist(), strict=True))

    def _heading(self) -> str:
        low, high = self.interval(_SHOWN_LEVEL)
        band = f"with a {_SHOWN_LEVEL:.0%} band from {low:.4g} to {high:.4g}"
        return (
            f"{cell_title(self.target)} moved from {self.before:.4g} to {self.after:.4g}, "
            f"{band if self.deviation else 'and is known'}\n"
            f"Revisions: {self.revision:+.4g}. {len(self._cells)} releases: "
            f"{self.after - self.revision - self.before:+.4g}"
        )

    def _tables(self) -> Iterator[Table]:
        if not len(self._cells):
            return
        rows = [
            [cell_title(cell), *(f"{value:.4g}" for value in numbers[:-1]), f"{numbers[-1]: .4g}"]
            for cell, numbers in self._largest(_SHOWN)
        ]
        yield Table(
            leading_title("Releases", _SHOWN, len(self._cells)), [["release", *_COLUMNS], *rows]
        )
        for axis, name in enumerate(self._layout.names[1:], 1):
            sums = sorted(self._sums(axis).items(), key=lambda pair: -abs(pair[1]))
            rows = [[printable(label), f"{impact: .4g}"] for label, impact in sums[:_SHOWN]]
            header = [printable(name), "impact"]
            yield Table(leading_title(f"By {printable(name)}", _SHOWN, len(sums)), [header, *rows])


def cell_title(cell: tuple[Any, ...]) -> str:
    return f"{title_of(cell[1:])} at {title_of(cell[:1])}"
