"""The result of `Responses.history`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchtfm._base.axes import Axes, title_of
from torchtfm._base.indexes import long_frame
from torchtfm._base.tables import Report, Table, leading_title

_SHOWN = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class HistoricalDecomposition(Report):
    """What each shock added to the data: `base + parts.sum(-1)` is `x`.

    It prints as a table, and `plot.history` draws it.

    Attributes:
        base: (T, d_1, ..., d_K): the path with no shocks, from the means and the first values. It
            is NaN where `x` is.
        parts: (T, d_1, ..., d_K, sources), in the data's units.
        sources: The label of each: a shock, a row of a mode, or a `StateSpace`'s "own noise".
        times: The label of each time.
        modes: The name of each mode.
        labels: For each mode, the labels of its rows.

    Example:
        >>> x = torch.randn(200, 4, 3)
        >>> story = tfm.responses(tfm.tensor_ar(x), 10, shocks="cholesky", x=x).history(0)
        >>> story.parts.shape
        torch.Size([200, 4, 3, 4])
    """

    base: Tensor
    parts: Tensor
    sources: tuple[Any, ...]
    times: tuple[Any, ...]
    modes: tuple[Any, ...]
    labels: tuple[tuple[Any, ...], ...]

    def to_frame(self) -> Any:
        """A long pandas frame, with a row for each time, series and source.

        Returns:
            The "time", the modes, the "source" and its "part". The first source is the "base".

        Example:
            >>> x = torch.randn(200, 4, 3)
            >>> story = tfm.responses(tfm.tensor_ar(x), 10, shocks="cholesky", x=x).history(0)
            >>> list(story.to_frame())
            ['time', 'mode 0', 'mode 1', 'source', 'part']
        """
        axes = Axes(self.modes, self.labels)
        parts = torch.cat([self.base[..., None], self.parts], -1)
        before, after = {"time": self.times}, {"source": ("base", *self.sources)}
        return long_frame(before, axes, after, {"part": parts})

    def _heading(self) -> str:
        return (
            f"Historical decomposition of {len(self.times)} times of "
            f"{' x '.join(str(len(row)) for row in self.labels)} series, into "
            f"{len(self.sources)} source{'s' * (len(self.sources) > 1)}"
        )

    def _tables(self) -> Iterator[Table]:
        """Every series counts alike, whatever its units."""
        parts = self.parts.flatten(1, -2)
        squares = (parts / parts.abs().amax((0, 2), True)).square_().nan_to_num_(0)
        squares = (squares / squares.sum((0, 2), True)).nansum(1)
        shares, peaks = (squares.sum(0) / squares.sum()).tolist(), squares.argmax(0).tolist()
        order = sorted(range(len(shares)), key=lambda source: -shares[source])[:_SHOWN]
        rows = [
            [title_of(self.sources[n]), f"{shares[n]:.1%}", title_of(self.times[peaks[n]])]
            for n in order
        ]
        title = leading_title("Sources", _SHOWN, len(shares))
        yield Table(title, [["source", "of the squares", "largest at"], *rows])
