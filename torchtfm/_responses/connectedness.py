"""The result of `Responses.connectedness`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchtfm._base.axes import title_of
from torchtfm._base.extras import require
from torchtfm._base.indexes import label_index
from torchtfm._base.tables import Report, Table, leading_title
from torchtfm._base.text import printable

_LARGEST_TABLE = 10
_SUMS = "from others", "to others", "net"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Connectedness(Report):
    """Diebold and Yilmaz's (2012) table, in percent. `float` of it is its `total`.

    It prints as a table, and `plot.connectedness` draws it.

    Attributes:
        table: Entry (i, j) is the percent of i's forecast error variance that is due to shocks to
            j. Each row sums to 100, or is NaN for a series that never moves.
        labels: Of its rows and columns: those of a mode's rows, or of the series.
        mode: The name of that mode, or None.
        horizon: The steps of the forecast.

    Example:
        >>> model = tfm.tensor_ar(torch.randn(200, 4, 3))
        >>> tfm.responses(model, 10).connectedness(0).table.shape
        torch.Size([4, 4])
    """

    table: Tensor
    labels: tuple[Any, ...]
    mode: Any
    horizon: int

    @property
    def total(self) -> float:
        """The mean of `from_others`."""
        return float(self.from_others.nanmean())

    @property
    def from_others(self) -> Tensor:
        """Each row's sum off the diagonal."""
        return self.table.sum(1) - self.table.diagonal()

    @property
    def to_others(self) -> Tensor:
        """Each column's sum off the diagonal, which can pass 100."""
        return self.table.nansum(0) - self.table.diagonal()

    @property
    def net(self) -> Tensor:
        """`to_others` less `from_others`."""
        return self.to_others - self.from_others

    def to_frame(self) -> Any:
        """The table as a pandas frame.

        Returns:
            A row for each receiver, and a column for each sender.

        Example:
            >>> model = tfm.tensor_ar(torch.randn(200, 4, 3))
            >>> tfm.responses(model, 10).connectedness(1).to_frame().shape
            (3, 3)
        """
        rows, columns = (label_index(self.labels, name) for name in ("to", "from"))
        values = self.table.numpy(force=True)
        return require("pandas", "to_frame").DataFrame(values, rows, columns, copy=True)

    def __float__(self) -> float:
        return self.total

    def _heading(self) -> str:
        among = "series" if self.mode is None else f"rows of {printable(self.mode)}"
        return (
            f"Connectedness of {len(self.labels)} {among} is {self.total:.1f}%, at a horizon of "
            f"{self.horizon}"
        )

    def _tables(self) -> Iterator[Table]:
        sums = [part.tolist() for part in (self.from_others, self.to_others, self.net)]
        if len(self.labels) <= _LARGEST_TABLE:
            names, values = list(map(title_of, self.labels)), self.table.tolist()
            rows = [
                [name, *_percents([*own, total])]
                for name, own, total in zip(names, values, sums[0], strict=True)
            ]
            rows += [[_SUMS[n], *_percents(sums[n]), ""] for n in (1, 2)]
            yield Table("Percent", [["to \\ from", *names, _SUMS[0]], *rows], is_numeric=True)
            return
        order = self.net.nan_to_num(0).abs().topk(_LARGEST_TABLE).indices.tolist()
        rows = [
            [title_of(self.labels[row]), *_percents([part[row] for part in sums])]
            for row in sorted(order, key=lambda row: -sums[2][row])
        ]
        title = leading_title("Net senders and receivers", _LARGEST_TABLE, len(self.labels))
        yield Table(title, [["", *_SUMS], *rows], is_numeric=True)


def _percents(values: list[float]) -> list[str]:
    return [f"{value:.1f}" for value in values]
