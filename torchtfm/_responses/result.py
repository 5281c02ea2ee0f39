"""The result of `responses`."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtfm._base.axes import Axes, mode_of, series_of
from torchtfm._base.checks import check_index, check_share
from torchtfm._base.context import computing_on
from torchtfm._base.indexes import long_frame
from torchtfm._base.limits import MOST_PAIRED, MOST_TABULATED
from torchtfm._base.progress import Progress
from torchtfm._base.tables import Report, Table
from torchtfm._factor.state_space.model import StateSpace
from torchtfm._forecast.tensor_ar.model import TensorAR
from torchtfm._model import named_axes
from torchtfm._responses import spillovers, spillovers_fast_path
from torchtfm._responses.bands import percentile_interval
from torchtfm._responses.connectedness import Connectedness
from torchtfm._responses.decomposition import HistoricalDecomposition
from torchtfm._responses.moving_average import MovingAverage, one_hot, row_masks
from torchtfm._responses.of_state_space import FactorMovingAverage
from torchtfm._responses.of_tensor_ar import TensorMovingAverage
from torchtfm._responses.tables import furthest_reach

_ONE_SHOCK = "ask for one shock, as in impulse(shock) or interval(shock=...)"
_BY_MODE = "ask for connectedness(mode=...)"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Responses(Report):
    """The result of `responses`. It works out only what is asked of it.

    A shock of a `TensorAR` is named by its series' labels or index, and one of a `StateSpace` by
    its factor's number. A table has the series, and the shocks, in row-major order. It prints as
    a table, and `plot.responses` draws it.

    Attributes:
        model: The model, with any labels.
        horizon: The number of steps, of which the first is that of the shock itself.
        shocks: `"generalized"`, `"cholesky"` or `"unit"`.

    Example:
        >>> model = tfm.tensor_ar(torch.randn(200, 4, 3))
        >>> tfm.responses(model, 10).values.shape
        torch.Size([10, 12, 12])
    """

    model: TensorAR | StateSpace
    horizon: int
    shocks: str
    _x: Tensor | None = None
    _rows: Tensor | None = None  # `x`, as the model's moving average takes it.
    _times: tuple[Any, ...] | None = None
    _no_bands: str | None = None  # The reason, if there can be none.
    _n_resamples: int = 0
    _seed: int = 0
    _progress: bool | None = None

    @property
    def values(self) -> Tensor:
        """Each series' response to each shock, in the data's units, as (horizon, d, shocks)."""
        return self._of(self._average, None)[0]

    @property
    def variance_shares(self) -> Tensor:
        """Each shock's share in each series' forecast error variance, as (d, shocks).

        Rows sum to 1. A `StateSpace` has one more column, for each series' own noise.
        """
        self._check_has_shares()
        self._check_size(1, self._n_shocks, "variance_shares", _BY_MODE)
        with self._working("variance_shares", "shocks", self._n_shocks) as bar:
            return self._average.variance_shares(self.horizon, bar)

    def impulse(self, shock: Any) -> Tensor:
        """The responses to one shock, for a panel of any size.

        Args:
            shock: Its labels or index.

        Returns:
            (horizon, d_1, ..., d_K), in the data's units.

        Example:
            >>> model = tfm.tensor_ar(torch.randn(200, 4, 3))
            >>> tfm.responses(model, 10).impulse((2, 0)).shape
            torch.Size([10, 4, 3])
        """
        return self._of(self._average, self._place(shock))[0]

    def interval(self, level: float = 0.95, shock: Any = None) -> tuple[Tensor, Tensor]:
        """Bootstrap bands, each for one response at one step. The first call refits the model.

        Args:
            level: The confidence level.
            shock: One shock's labels or index. By default all of them.

        Returns:
            `(low, high)`, each like `impulse(shock)`, or else like `values`.

        Example:
            >>> x = torch.randn(200, 4, 3)
            >>> low, high = tfm.responses(tfm.tensor_ar(x), 10, x=x).interval(0.9, shock=(2, 0))
            >>> bool((low <= high).all())
            True
        """
        level, place = check_share(level, "level"), None if shock is None else self._place(shock)
        if self._no_bands:
            raise ValueError(self._no_bands)
        count, cure = (self._n_shocks, _ONE_SHOCK) if place is None else (1, "lower n_resamples")
        self._check_size(self._n_resamples * self.horizon, count, "interval", cure)
        estimate, draws = self._of(self._average, place)[0], self._of(self._refits, place)
        with self._working():
            return percentile_interval(estimate, draws, level)

    def connectedness(self, mode: Any = None) -> Connectedness:
        """How much of the forecast error variance comes from other series, or other rows.

        Args:
            mode: A mode's name or number. Senders are then added up, and receivers averaged, over
                the other modes. By default the table is of all series.

        Returns:
            `Connectedness`. For a `StateSpace` too, its shocks are to the series.

        Example:
            >>> model = tfm.tensor_ar(torch.randn(200, 4, 3))
            >>> 0 < tfm.responses(model, 10).connectedness().total < 100
            True
        """
        self._check_has_shares()
        axes, average = named_axes(self.model), self._average
        axis, cells = None if mode is None else mode_of(mode, axes), math.prod(axes.dims)
        senders, cure = (cells, _BY_MODE) if axis is None else (axes.dims[axis], "try another mode")
        self._check_size(1, senders, "connectedness", cure)
        with self._working("connectedness", "shocks", cells) as bar:
            if axis is None:
                table = spillovers.shares_of_series(average, self.horizon, None, bar)
            elif spillovers_fast_path.is_quicker(average, axis):
                table = spillovers_fast_path.table_by_mode(average, self.horizon, axis)
            else:
                shares = spillovers.shares_of_series(average, self.horizon, axis, bar)
                table = spillovers.by_row(shares, axes.dims, axis)
        name, labels = (
            (None, axes.cells()) if axis is None else (axes.modes[axis], axes.labels[axis])
        )
        return Connectedness(table=100 * table, labels=labels, mode=name, horizon=self.horizon)

    def history(self, mode: Any = None) -> HistoricalDecomposition:
        """What each shock added to `x`: `sum_s Psi_{t-s} B_j u_js`, with `u_s = B^-1 e_s`.

        Args:
            mode: For a `TensorAR`: a mode's name or number, over whose rows shocks are added up.

        Returns:
            A `HistoricalDecomposition`.

        Example:
            >>> x = torch.randn(200, 4, 3)
            >>> story = tfm.responses(tfm.tensor_ar(x), 10, shocks="cholesky", x=x).history()
            >>> torch.allclose(story.base + story.parts.sum(-1), x, atol=1e-5)
            True
        """
        if self._x is None or self._rows is None:
            raise ValueError("a history needs the data: call responses(model, horizon, x=x)")
        if self.shocks == "generalized" and self._n_shocks > 1:
            raise ValueError(
                "generalized shocks overlap, so their parts do not add up to the data; call "
                'responses with shocks="cholesky"'
            )
        has_factors, axes = isinstance(self.model, StateSpace), named_axes(self.model)
        if has_factors and mode is not None:
            raise ValueError("the shocks of a StateSpace are its factors', and have no mode")
        axis, dims = None if mode is None else mode_of(mode, axes), self._average.state_dims
        count = self._n_shocks if axis is None else dims[axis]
        cure = "ask for history(mode=...), or pass a shorter x"
        self._check_size(len(self._x), count, "history", cure)
        with self._working():
            if axis is None:
                masks, sources = one_hot(slice(None), dims, self._x), self._senders.cells()
            else:
                masks, sources = row_masks(dims, axis, self._x), axes.labels[axis]
            parts = self._average.parts(self._rows, masks).movedim(1, -1)
        return HistoricalDecomposition(
            base=self._x - parts.sum(-1),
            parts=parts,
            sources=(*sources, "own noise") if has_factors else sources,
            times=self._times or tuple(range(len(parts))),
            modes=axes.modes,
            labels=axes.labels,
        )

    def to_frame(self, shock: Any = None, level: float | None = None) -> Any:
        """A long pandas frame, with a row for each step, series and shock.

        Args:
            shock: One shock's labels or index. By default all of them.
            level: If one is given, the bands at that level come too.

        Returns:
            The "step" from 0, the modes, the "shock", the "response", and any "low" and "high".

        Example:
            >>> model = tfm.tensor_ar(torch.randn(200, 4, 3))
            >>> list(tfm.responses(model, 10).to_frame())
            ['step', 'mode 0', 'mode 1', 'shock', 'response']
        """
        columns = {"response": self.values if shock is None else self.impulse(shock)}
        if level is not None:
            columns |= zip(("low", "high"), self.interval(level, shock), strict=True)
        shocks = self._senders.cells()
        after = {"shock": shocks if shock is None else (shocks[self._place(shock)],)}
        return long_frame({"step": range(self.horizon)}, named_axes(self.model), after, columns)

    def __getstate__(self) -> dict[str, Any]:
        """Without what it has worked out."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _average(self) -> MovingAverage:
        with self._working():
            if isinstance(self.model, StateSpace):
                return FactorMovingAverage.of(self.model, self.shocks)
            return TensorMovingAverage.of(self.model, self.shocks)

    @functools.cached_property
    def _refits(self) -> MovingAverage:
        assert self._rows is not None  # Or there would be a reason for no bands.
        with self._working("responses", "refits", self._n_resamples) as bar, torch.inference_mode():
            rng = np.random.default_rng(self._seed)
            return self._average.refitted(self._rows, self._n_resamples, rng, bar)

    @property
    def _n_shocks(self) -> int:
        return math.prod(self._senders.dims)

    @property
    def _senders(self) -> Axes:
        if isinstance(self.model, TensorAR):
            return named_axes(self.model)
        count = len(self.model.shock_covariance)
        return Axes(("factor",), (tuple(f"factor {n}" for n in range(count)),))

    def _place(self, shock: Any) -> int:
        """In row-major order."""
        if isinstance(self.model, StateSpace) and isinstance(shock, tuple | list):
            rank = self.model.rank
            return int(np.ravel_multi_index(check_index(shock, "shock", rank), rank))
        axes = self._senders
        return int(np.ravel_multi_index(series_of(shock, axes, "shock"), axes.dims))

    def _of(self, average: MovingAverage, place: int | None) -> Tensor:
        """Each member's `values`, or its responses to one shock."""
        if place is None:
            self._check_size(self.horizon, self._n_shocks, "values", _ONE_SHOCK)
        with self._working():
            if place is None:
                return average.impulses(slice(None), self.horizon)
            values = average.impulses(slice(place, place + 1), self.horizon)
            return values.view(-1, self.horizon, *self.model.dims)

    @contextlib.contextmanager
    def _working(
        self, label: str = "", unit: str = "", total: int | None = None
    ) -> Iterator[Progress]:
        bar = Progress(self._progress, label, unit, total)
        with torch.no_grad(), computing_on(self.model.mean.device), bar:
            yield bar

    def _check_has_shares(self) -> None:
        if self.shocks == "unit":
            raise ValueError(
                'unit shocks have no variance to share; call responses with shocks="generalized"'
            )

    def _check_size(self, layers: int, columns: int, name: str, cure: str) -> None:
        cells = math.prod(self.model.dims)
        if columns == cells > MOST_PAIRED:
            raise ValueError(
                f"{name} needs a d x d table, which takes at most {MOST_PAIRED:,} series, but the "
                f"model has {cells:,}; {cure if len(self.model.dims) > 1 else _ONE_SHOCK}"
            )
        if (count := layers * cells * columns) > MOST_TABULATED:
            raise ValueError(
                f"{name} needs {count:,} numbers, which is over the limit of {MOST_TABULATED:,}; "
                f"{cure}"
            )

    def _heading(self) -> str:
        return (
            f"Responses of {' x '.join(map(str, self.model.dims))} series to {self._n_shocks} "
            f"{self.shocks} shock{'s' * (self._n_shocks > 1)}, at steps 0 to {self.horizon - 1}"
        )

    def _tables(self) -> Iterator[Table]:
        with self._working():
            table = furthest_reach(
                self._average, self.horizon, self._senders, named_axes(self.model)
            )
        yield table
