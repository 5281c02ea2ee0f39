"""The result of `find_breaks`."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from torchtfm._base.axes import title_of
from torchtfm._base.checks import listing
from torchtfm._base.naming import default_modes
from torchtfm._base.tables import Report, Table
from torchtfm._base.text import printable

_MOST_NAMED = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Breaks(Report):
    """The result of `find_breaks`. It prints as tables, and `plot.breaks` draws it.

    Times and modes are labels if the data had any, and else numbers.

    Attributes:
        times: The first time of each new regime of the loadings.
        modes: For each of those, the modes whose loadings changed.
        losses: (breaks, K): in each mode, the share of the factors' variance that the loadings of
            one regime lose in the next.
        rows: The place of each of `times` in `x`, to slice it by.
        volatility: By its first time, each change in the size of the data under the same loadings:
            their typical size after it, over that before.
        wild_times: Those that were left out, being three times the size of the ninth decile.

    Example:
        >>> x = tfm.simulate(200, (10, 8), noise="independent", noise_scale=0.1).x
        >>> tfm.find_breaks(x, 2).times
        ()
    """

    times: tuple[Any, ...]
    modes: tuple[tuple[Any, ...], ...]
    losses: Tensor
    rows: tuple[int, ...]
    volatility: dict[Any, float]
    wild_times: tuple[Any, ...]
    _splits: tuple[int, ...]
    _path: Tensor  # (splits, K): the losses between the near sides of each.
    _sizes: Tensor  # (T,): of each time, and 0 for a wild one.
    _all_times: tuple[Any, ...] | None = None
    _mode_names: tuple[Any, ...] | None = None

    def _labelled(self, times: Sequence[Any], modes: tuple[Any, ...]) -> Breaks:
        return dataclasses.replace(
            self,
            times=tuple(times[row] for row in self.rows),
            modes=tuple(tuple(modes[k] for k in changed) for changed in self.modes),
            volatility={times[row]: ratio for row, ratio in self.volatility.items()},
            wild_times=tuple(times[row] for row in self.wild_times),
            _all_times=tuple(times),
            _mode_names=modes,
        )

    @property
    def _names(self) -> tuple[Any, ...]:
        return self._mode_names or default_modes(self._path.shape[1])

    def _heading(self) -> str:
        count, wild = len(self.times), listing(list(map(title_of, self.wild_times)), _MOST_NAMED)
        return (
            f"{count or 'No'} change{'s' * (count > 1)} of loadings in {len(self._sizes)} times"
            + f"\nWild times, which were left out: {wild}" * bool(wild)
        )

    def _tables(self) -> Iterator[Table]:
        if self.times:
            header = ["from", *(f"loss in {printable(name)}" for name in self._names), "changed"]
            rows = [
                [title_of(time), *(f"{loss:.1%}" for loss in losses), title_of(modes)]
                for time, losses, modes in zip(
                    self.times, self.losses.tolist(), self.modes, strict=True
                )
            ]
            yield Table("Loadings", [header, *rows])
        if self.volatility:
            rows = [[title_of(time), f"{ratio:.2f}"] for time, ratio in self.volatility.items()]
            yield Table("Volatility", [["from", "times that before"], *rows], is_numeric=True)
