"""The result of `backtest`."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np
from torch import Tensor

from torchtfm._base.checks import check_share
from torchtfm._base.extras import require
from torchtfm._base.indexes import label_index
from torchtfm._base.naming import default_modes
from torchtfm._base.text import aligned, printable
from torchtfm._forecast.prediction import OURS
from torchtfm._forecast.quantile_loss import DECILES

_SHOWN_STEPS = 4


@dataclass(frozen=True, repr=False, eq=False)
class Backtest:
    """Forecasts of the last time points of a series, and their errors. It prints as a table.

    Each score is a dictionary with the key "torchtfm", and then one for each rival and baseline.
    With e the forecast less the value y, and s a series' mean absolute change across its shortest
    season in the data that were fitted, each is taken over all the scored cells.

    Attributes:
        rmse: The root of the mean of `e^2`.
        mae: The mean of `|e|`.
        mase: The mean of `|e| / s`. Here and in `sql`, a series that never changed is left out.
        sql: The scaled quantile loss: twice the mean pinball loss of the nine deciles, over s.
        wape: `sum |e| / sum |y|`.
        bias: `sum e / sum |y|`, which is positive if the forecasts were too high.
        by_step: For each of those six names and each method, (horizon,).
        by_series: Likewise, (d_1, ..., d_K).
        rmse_by_step: That is `by_step["rmse"]`.
        coverage: The share of the cells that lay within our interval at `level`.
        coverage_by_step: (horizon,).
        level: That of the intervals.
        horizon: The steps in each block.
        n_scored: The time points that were scored.
        windows: The number of fits.
        seasons: Those of the first fit, which the baselines got too.
        forecasts: For each method, (n_scored, d_1, ..., d_K). A series that no fit saw has NaN.
        deciles: For torchtfm and each rival, (9, n_scored, d_1, ..., d_K).
        actual: The values that were forecast.
        times: The first origin, and then the scored times. For bare data, the numbers of the rows.
        time_name: The name of the time, if it has one.
        modes: The name of each mode if the data were labelled, else None.
        labels: Likewise, for each mode, the labels of its d_k rows.

    Example:
        >>> list(tfm.backtest(torch.randn(100, 3), seasons=()).mase)
        ['torchtfm', 'last value', 'mean', 'mean + AR(1)']
    """

    rmse: dict[str, float]
    mae: dict[str, float]
    rmse_by_step: dict[str, Tensor]
    coverage: float
    coverage_by_step: Tensor
    level: float
    horizon: int
    n_scored: int
    seasons: tuple[int, ...]
    sql: dict[str, float] = field(default_factory=dict)
    mase: dict[str, float] = field(default_factory=dict)
    wape: dict[str, float] = field(default_factory=dict)
    bias: dict[str, float] = field(default_factory=dict)
    by_step: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    by_series: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    windows: int = 1
    forecasts: dict[str, Tensor] = field(default_factory=dict)
    deciles: dict[str, Tensor] = field(default_factory=dict)
    actual: Tensor | None = None
    times: Any = ()
    time_name: Any = None
    modes: tuple[Any, ...] | None = None
    labels: tuple[tuple[Any, ...], ...] | None = None

    def to_frame(self, quantiles: float | Sequence[float] = ()) -> Any:
        """Every forecast, as a long pandas frame with a row for each time and series.

        The column "torchtfm" rests on nothing after each row's origin, except known covariates. So
        it is a feature with no leak, for a model of the panel's own future.

        Args:
            quantiles: Levels among 0.1, 0.2, ..., 0.9. Each adds a column for torchtfm and each
                rival, such as "torchtfm q0.1".

        Returns:
            The "origin", which is the last time that was known, the "step" from 1, the time, the
            modes, the "actual" value, and each method's forecast. A name that the data use too gets
            "forecast " in front.

        Example:
            >>> frame = tfm.backtest(torch.randn(60, 3), horizon=4, windows=2).to_frame()
            >>> len(frame), list(frame)[:6]
            (24, ['origin', 'step', 'time', 'mode 0', 'actual', 'torchtfm'])
        """
        if self.actual is None:
            raise ValueError("this backtest is from a release that kept no forecasts; run it again")
        values = {"actual": self.actual, **self.forecasts}
        for level in np.ravel(quantiles).tolist():
            place = _place_of(level)
            values |= {f"{n} q{DECILES[place]}": found[place] for n, found in self.deciles.items()}
        rows, *cells = np.nonzero(~self.forecasts[OURS].isnan().numpy(force=True))
        times, dims = label_index(self.times), self.actual.shape[1:]
        keys = {"time" if self.time_name is None else self.time_name: times[rows + 1]}
        axes = self.modes or default_modes(len(dims)), self.labels or map(range, dims), cells
        keys |= {mode: label_index(labels)[at] for mode, labels, at in zip(*axes, strict=True)}
        when = {"origin": times[rows - rows % self.horizon], "step": rows % self.horizon + 1}
        numbers = {name: one.numpy(force=True)[rows, *cells] for name, one in values.items()}
        first, last = (
            {f"forecast {name}" if name in keys else name: one for name, one in part.items()}
            for part in (when, numbers)
        )
        return require("pandas", "to_frame").DataFrame(first | keys | last)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle has no forecasts, and fewer scores."""
        empty = (one.name for one in fields(self) if one.default_factory is not MISSING)
        vars(self).update(state | {name: {} for name in empty if name not in state})

    def __repr__(self) -> str:
        # Evenly spaced in the logarithm, since errors grow fastest at first.
        steps = sorted(
            {round(self.horizon ** (k / (_SHOWN_STEPS - 1))) for k in range(_SHOWN_STEPS)}
        )
        steps = steps if self.horizon > 1 else []
        scaled = {"SQL": (self.sql, ".3f"), "MASE": (self.mase, ".3f")}
        scaled |= {"WAPE": (self.wape, ".1%"), "bias": (self.bias, "+.1%")}
        scaled = scaled if self.sql else {}
        rows = [["method", "MAE", "RMSE", "ours / this", *scaled, *(f"step {n}" for n in steps)]]
        for name, error in self.rmse.items():
            errors = self.mae[name], error, *(float(self.rmse_by_step[name][n - 1]) for n in steps)
            mae, rmse, *by_step = (f"{value:#.4g}".rstrip(".") for value in errors)
            ratio = f"{_ratio(self.rmse[OURS], error):.2f}"
            others = (format(scores[name], form) for scores, form in scaled.values())
            rows.append([printable(name), mae, rmse, ratio, *others, *by_step])
        shares = [self.coverage, *(float(self.coverage_by_step[step - 1]) for step in steps)]
        overall, *by_step = (f"{share:.1%}" for share in shares)
        blank = [""] * (1 + len(scaled))
        rows.append([f"in our {100 * self.level:g}% interval", "", overall, *blank, *by_step])
        fits = f" from {self.windows} fits" if self.windows > 1 else ""
        title = (
            f"The last {self.n_scored} time points, forecast {self.horizon} at a time{fits}, with "
            f"seasons={self.seasons}"
        )
        return "\n".join([title, *aligned(rows)])


def _place_of(level: object) -> int:
    share = round(check_share(level, "each of quantiles"), 6)
    if share not in DECILES:
        raise ValueError(f"a backtest keeps the quantiles 0.1, 0.2, ..., 0.9, and not {level}")
    return DECILES.index(share)


def _ratio(ours: float, theirs: float) -> float:
    return ours / theirs if theirs else math.inf if ours else 1.0
