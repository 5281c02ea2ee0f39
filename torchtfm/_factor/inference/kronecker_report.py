"""The result of `kronecker_test`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchtfm._base.axes import Axes
from torchtfm._base.tables import Report, Table, leading_title
from torchtfm._model import axes_or_numbers

_SHOWN = 5
_LEVEL, _LEAST_SHOWN = 0.05, 0.0001


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KroneckerTest(Report):
    """The result of `kronecker_test`. It prints as a table, and `plot.kronecker` draws it.

    Attributes:
        statistic: A t statistic, which is positive where free loadings explain over 2% more.
        p_value: The chance of one so large, if they do not.
        rank: That of the Kronecker loadings. The free ones have as many factors.
        explained: The share of the held-out, whitened variance that the Kronecker loadings explain.
        explained_freely: Likewise for the free ones.
        gains: (d_1, ..., d_K): each series' part of the difference between those two.
        modes: The name of each mode if the data were labelled, else None.
        labels: Likewise, for each mode, the labels of its d_k rows.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent").x
        >>> tfm.kronecker_test(x, 2).gains.shape
        torch.Size([10, 8])
    """

    statistic: float
    p_value: float
    rank: tuple[int, ...]
    explained: float
    explained_freely: float
    gains: Tensor
    modes: tuple[Any, ...] | None = None
    labels: tuple[tuple[Any, ...], ...] | None = None

    @property
    def _axes(self) -> Axes:
        return axes_or_numbers(self.modes, self.labels, self.gains.shape)

    def _heading(self) -> str:
        verdict = "rejected" if self.p_value < _LEVEL else "not rejected"
        chance = (
            f"p = {self.p_value:.2g}" if self.p_value >= _LEAST_SHOWN else f"p < {_LEAST_SHOWN}"
        )
        return (
            f"The Kronecker form at rank {self.rank} is {verdict} at the {_LEVEL:.0%} level: "
            f"t = {self.statistic:.2f}, {chance}\nIt explains {self.explained:.1%} of the "
            f"held-out, whitened variance, and free loadings {self.explained_freely:.1%}"
        )

    def _tables(self) -> Iterator[Table]:
        gains, places = self.gains.flatten().topk(min(_SHOWN, self.gains.numel()))
        pairs = zip(places.tolist(), gains.tolist(), strict=True)
        rows = [[self._axes.title(place), f"{gain:+.2%}"] for place, gain in pairs]
        title = leading_title("What free loadings gain", _SHOWN, self.gains.numel())
        yield Table(title, [["series", "of all variance"], *rows], is_numeric=True)
